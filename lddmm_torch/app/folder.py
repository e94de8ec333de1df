"""A run's folder: nothing but the program's own outputs is replaced, and none of an earlier run stays to mislead."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from lddmm_torch.app.inputs import input_paths
from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.curves import strain_components
from lddmm_torch.app.tables import write_text
from lddmm_torch.atomic import listing_writes, remove, target_of
from lddmm_torch.io.files import listing

_RECORD = ".outputs.json"  # the size and time of each file that the program wrote here

# Outputs whose suffix follows the template's format, or that have several.
_STEMS = (
    *("reconstruction", "refined", "sharp", "source", "uncertainty", "jacobian", *strain_components(3)),
    *("displacement", "inverse_displacement", "warped_labels", "warped_points", "baselines", "mid_position"),
)
_NAMES = (
    *("result.npz", "summary.png", "metrics.json", "report.txt", "report.html", "error.txt"),
    *("refined_geometry.txt", "dry_run.png", "series.npz", "curves.csv", "tracks.csv", "animation.gif"),
    *("warped_structures.dcm", "registration.dcm", "structures.csv", "structures.md", "contours.png"),
    *("views.png", "trajectory.png", "trajectories.csv", "signal.csv", "breathing.csv", "breathing.md", "phases"),
    *("strain", "strain.vti", "strain.pvd", "strain.tsv", "strain.png", "rigid_motion.csv", "interfaces.csv"),
)


def _is_output_name(name: str) -> bool:
    name = name.lower()  # some file systems ignore case
    return name in _NAMES or name.split(".")[0] in _STEMS


def _stamps(path: Path, name: str) -> dict[str, list[int]]:
    """The size and time of a file, or of each file in a folder, by the path that it has if `path` is called `name`."""
    if path.is_dir() and not path.is_symlink():
        return {key: stamp for entry in path.iterdir() for key, stamp in _stamps(entry, f"{name}/{entry.name}").items()}
    return {name: [path.lstat().st_size, path.lstat().st_mtime_ns]} if os.path.lexists(path) else {}


def _recorded(folder: Path) -> dict[str, list[int]]:
    """The files that the program wrote, and that nobody has changed since."""
    try:
        record = dict(json.loads((folder / _RECORD).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}
    inside = {name: stamp for name, stamp in record.items() if folder.resolve() in (folder / name).resolve().parents}
    return {name: stamp for name, stamp in inside.items() if _stamps(folder / name, name).get(name) == stamp}


def _remove(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        with suppress(OSError):  # Windows keeps a file that a viewer has open
            (folder / name).unlink()
            if "/" in name:
                (folder / name).parent.rmdir()  # succeeds with its last file


def make_folder(config: Config, folder: Path) -> None:
    """Refuse a folder in which an output could replace an input or a user's file; clear what a killed run left."""
    for _, path in input_paths(config):
        for place in (path.resolve(), path.parent.resolve() / path.name):
            top = place.relative_to(folder.resolve()).parts[:1] if place.is_relative_to(folder.resolve()) else None
            if top is not None and all(map(_is_output_name, top)):
                raise ValueError(f"{path} is an input, and inputs are never overwritten; choose another hydra.run.dir.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} may not be written; choose another hydra.run.dir.")
    for path in [
        *folder.glob(".*"),
        *folder.glob("baselines/.*"),
        *folder.glob("strain/.*"),
        *folder.glob("phases/.*"),
    ]:
        name = target_of(path)
        if name and (_is_output_name(name) or name.startswith(("checkpoint-", _RECORD)) or path.parent != folder):
            remove(path)
    present = {name for path in folder.iterdir() if _is_output_name(path.name) for name in _stamps(path, path.name)}
    if others := present - _recorded(folder).keys():
        raise FileExistsError(
            f"{folder} holds {listing(sorted(others), 4)}, which no run wrote as they are, and which are never "
            "overwritten; move them, or choose another hydra.run.dir."
        )


@contextmanager
def recording_outputs(folder: Path) -> Iterator[set[str]]:
    """Record each file that the block writes in `folder`, before it appears, and yield their names.

    A user's file that has come to lie in the way since `make_folder` gets another name.
    """
    written: set[str] = set()

    def record(target: Path, scratch: Path) -> None:
        if folder not in target.parents or target.name == _RECORD:
            return
        name, ours = target.relative_to(folder).as_posix(), _recorded(folder)
        earlier, new = _stamps(target, name), _stamps(scratch, name)
        if earlier.keys() - ours.keys():
            aside = next(path for n in count(1) if not (path := target.with_name(f"kept_{n}_{target.name}")).exists())
            print(f"note: no run wrote {name} as it is, so it is kept as {target.rename(aside).name}", flush=True)
        _remove(folder, earlier)
        write_text(folder / _RECORD, json.dumps(ours | new))
        written.update(new)

    with listing_writes(record):
        yield written


@contextmanager
def replacing_outputs(folder: Path) -> Iterator[None]:
    """Once the block has written a run's outputs, remove those of earlier runs that it has not replaced."""
    _remove(folder, _recorded(folder).keys() & {"metrics.json", "error.txt"})  # they say how a run ended
    with recording_outputs(folder) as written:
        yield
    if stale := _recorded(folder).keys() - written - {"dry_run.png"}:
        _remove(folder, stale)
        names = sorted({name.split("/")[0] for name in stale})
        print(f"note: removed what an earlier run left: {listing(names)}", flush=True)
