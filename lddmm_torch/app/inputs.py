"""The files that a run reads, and keeping their names out of the files that people pass on."""

import re
from dataclasses import fields
from pathlib import Path

from lddmm_torch.app.schema import Config
from lddmm_torch.io.names import matching

_OPTIONS = {
    "data": "file sinogram flats darks mask weights angles template template_scan target labels parts points",
    "geometry": "vectors",
    "patient": "plan structures",
    "series": "times signal",
}
_COMMON_WORDS = {"ct", "data", "projections", "scan", "series", "slices", "steps"}


def input_paths(config: Config) -> list[tuple[str, Path]]:
    """Each path that an option names, with that option."""
    values = {f"{g}.{name}": getattr(getattr(config, g), name) for g in _OPTIONS for name in _OPTIONS[g].split()}
    return [
        (option, path.expanduser())
        for option, value in (values | {"initial": config.initial}).items()
        for name in (value if isinstance(value, list) else [value])
        if isinstance(name, str)
        for path in matching(Path(name))
    ]


def without_paths(texts: list[str], config: Config) -> list[str]:
    """The texts with an option in place of each input's path or name, and of those of the files in or beside it.

    A folder that is named like an option, by a common word or by a count names nobody, and its bare name stays.
    """
    words = _COMMON_WORDS | {field.name for group in _OPTIONS for field in fields(getattr(config, group))}
    inputs = {path: option for option, path in input_paths(config) if path.exists()}
    folders = {path.parent: option for path, option in inputs.items()}
    found = {path: f"the folder of {option}" for path, option in folders.items()}
    for folder, option in folders.items():
        found |= dict.fromkeys(folder.glob("*[!a-z]*"), f"a file beside {option}")  # a plain word may be ours
    for folder, option in inputs.items():
        found |= dict.fromkeys(folder.rglob("*"), f"a file of {option}")
    found |= inputs
    names = {str(form): what for path, what in found.items() for form in (path.name, path, path.absolute())}
    whole = "\n".join(texts)
    used = [name for name in names if name in whole and name not in words and not re.fullmatch(r"[\d.]{0,4}", name)]
    pattern = "|".join(map(re.escape, sorted(used, key=len, reverse=True))) or "(?!)"
    return [re.sub(rf"(?<!\w)({pattern})(?!\w)", lambda name: f"<{names[name[0]]}>", text) for text in texts]
