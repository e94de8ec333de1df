"""A run's folder: no output takes the place of an input, and none of an earlier run stays to mislead."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.curves import strain_components
from lddmm_torch.app.settings import given
from lddmm_torch.app.tables import write_text
from lddmm_torch.atomic import listing_writes
from lddmm_torch.io.files import listing

_RECORD = ".outputs.json"  # the size and time of each file that the program wrote here

# Outputs whose suffix follows the template's format, or that have several.
_STEMS = (
    *("reconstruction", "refined", "sharp", "source", "uncertainty", "jacobian", *strain_components(3)),
    *("displacement", "inverse_displacement", "warped_labels", "warped_points"),
    *("result", "summary", "metrics", "report", "error", "baselines"),
)
_NAMES = (
    *("refined_geometry.txt", "dry_run.png", "series.npz", "curves.csv", "tracks.csv", "animation.gif"),
    *("warped_structures.dcm", "registration.dcm", "structures.csv", "structures.md", "contours.png"),
    _RECORD,
)
_DATA_INPUTS = (
    *("file", "sinogram", "flats", "darks", "mask", "weights", "angles"),
    *("template", "template_scan", "target", "labels", "points"),
)


def _inputs(config: Config) -> list[Path]:
    names = [value for option, value in given(config.data).items() if option in _DATA_INPUTS]
    names += [config.geometry.vectors, config.patient.plan, config.patient.structures]
    names += [config.series.times, config.series.signal, config.initial]
    paths = [Path(name).expanduser() for name in names if isinstance(name, str)]
    patterns = [path for path in paths if "*" in path.name]
    return paths + [match for pattern in patterns for match in pattern.parent.glob(pattern.name)]


def _is_output_name(name: str) -> bool:
    name = name.lower()  # some file systems ignore case
    return name in _NAMES or name.split(".")[0] in _STEMS


def _is_in_the_way(path: Path, folder: Path) -> bool:
    """Whether an output could replace `path`, or join it if it is a folder of slices."""
    if folder not in path.parents:
        return path == folder
    return _is_output_name(path.relative_to(folder).parts[0])


def make_folder(config: Config, folder: Path) -> None:
    for path in _inputs(config):
        places = [path.resolve(), path.parent.resolve() / path.name] if path.is_symlink() else [path.resolve()]
        if any(_is_in_the_way(place, folder.resolve()) for place in places):
            raise ValueError(f"{path} is an input, and inputs are never overwritten; choose another hydra.run.dir.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} may not be written; choose another hydra.run.dir.")


def _stamps(folder: Path) -> dict[str, list[int]]:
    """The size and time of each file with an output's name, by its path within `folder`."""
    stamps = {}
    for entry in folder.iterdir():
        if _is_output_name(entry.name) and entry.name not in (_RECORD, "dry_run.png"):
            for path in entry.iterdir() if entry.is_dir() and not entry.is_symlink() else [entry]:
                status = path.lstat()
                stamps[path.relative_to(folder).as_posix()] = [status.st_size, status.st_mtime_ns]
    return stamps


def _recorded(folder: Path) -> set[str]:
    """The files that earlier runs wrote, and that nobody has changed since."""
    try:
        record = dict(json.loads((folder / _RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return set()
    return {name for name, stamp in _stamps(folder).items() if record.get(name) == stamp}


def _remove(folder: Path, names: set[str]) -> None:
    for name in names:
        with suppress(OSError):  # Windows keeps a file that a viewer has open
            (folder / name).unlink()
            if "/" in name:
                (folder / name).parent.rmdir()  # succeeds with its last file


def _say(what: str, names: set[str]) -> None:
    if names:
        print(f"note: {what}: {listing(sorted({name.split('/')[0] for name in names}))}", flush=True)


@contextmanager
def replacing_outputs(folder: Path) -> Iterator[None]:
    """Once the block has written a run's outputs, remove those of earlier runs that it has not replaced.

    None of them is an input, since `make_folder` refuses an input with an output's name.
    """
    written: list[Path] = []

    def new() -> set[str]:
        return {path.relative_to(folder).as_posix() for path in written if folder in path.parents}

    try:
        with listing_writes(written):
            yield
        stale = _recorded(folder) - new()
        _remove(folder, stale)
        others = set(_stamps(folder)) - new()
        _say("removed what an earlier run left", stale - others)
        _say("not from this run, and left in place", others)
    finally:
        ours = _recorded(folder) | new()
        write_text(
            folder / _RECORD, json.dumps({name: stamp for name, stamp in _stamps(folder).items() if name in ours})
        )
