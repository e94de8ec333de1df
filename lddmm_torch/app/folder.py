"""Making a run's folder, in which no output may take the place of an input."""

import os
from pathlib import Path

from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.curves import strain_components
from lddmm_torch.app.settings import given

# Outputs whose suffix follows the template's format, or that have several.
_STEMS = (
    *("reconstruction", "refined", "sharp", "source", "uncertainty", "jacobian", *strain_components(3)),
    *("displacement", "inverse_displacement", "warped_labels", "warped_points"),
    *("result", "summary", "metrics", "report", "error", "baselines"),
)
_NAMES = (
    *("refined_geometry.txt", "dry_run.png", "series.npz", "curves.csv", "tracks.csv", "animation.gif"),
    *("warped_structures.dcm", "registration.dcm", "structures.csv", "structures.md", "contours.png"),
)
_DATA_INPUTS = (
    *("file", "sinogram", "flats", "darks", "mask", "weights", "angles"),
    *("template", "template_scan", "target", "labels", "points"),
)


def _inputs(config: Config) -> list[str]:
    names = [value for option, value in given(config.data).items() if option in _DATA_INPUTS]
    names += [config.geometry.vectors, config.patient.plan, config.patient.structures]
    names += [config.series.times, config.series.signal, config.initial]
    return [name for name in names if isinstance(name, str)]


def _is_in_the_way(path: Path, folder: Path) -> bool:
    """Whether an output could replace `path`, or join it if it is a folder of slices."""
    if folder not in path.parents:
        return path == folder
    name = path.relative_to(folder).parts[0].lower()  # some file systems ignore case
    return name in _NAMES or name.split(".")[0] in _STEMS


def make_folder(config: Config, folder: Path) -> None:
    for name in _inputs(config):
        if _is_in_the_way(Path(name).expanduser().resolve(), folder.resolve()):
            raise ValueError(f"{name} is an input, and inputs are never overwritten; choose another hydra.run.dir.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} may not be written; choose another hydra.run.dir.")
