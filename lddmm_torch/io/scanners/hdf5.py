"""What the readers of HDF5 layouts share: links, text, and numbers with units."""

from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import listing, millimeters, parsing


def one_scan(path: Path, scans: list[str], key: str | None) -> str | None:
    """The scan that `key` names by its data or by a group above it."""
    if key is not None:
        key = key.strip("/")
        scans = [name for name in scans if any(f"{name}/".startswith(f"{k}/") for k in (key, key.replace(".", "/")))]
    if len(scans) > 1:
        raise ValueError(f"{path} holds several scans; set key= to one of: {listing(scans)}")
    return scans[0] if scans else None


def text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def linked(path: Path, group: Any, *names: str) -> Any:
    """The first of `names` that `group` has, or None. A link that leads nowhere is an error, and not an absence."""
    for name in names:
        item = group
        for part in name.split("/"):
            with parsing(path):
                link = item.get(part, getlink=True) if hasattr(item, "keys") else None
                item = None if link is None else item.get(part)
            if link is not None and item is None:
                target = getattr(link, "filename", None) or getattr(link, "path", "")
                raise ValueError(
                    f"{path} links {name} to a missing file or entry, {target}; put the linked file beside it"
                )
        if item is not None:
            return item
    return None


def numbers(path: Path, dataset: Any) -> np.ndarray:
    with parsing(path):
        return np.ravel(dataset[()]).astype(float)


def unit_of(path: Path, dataset: Any, default: str = "") -> str:
    with parsing(path):
        return next(
            (text(dataset.attrs[name]) for name in ("units", "unit", "angle_unit") if name in dataset.attrs), default
        )


def degrees(path: Path, dataset: Any) -> np.ndarray | None:
    if dataset is None:
        return None
    angles, unit = numbers(path, dataset), unit_of(path, dataset, "degree")
    if not unit.startswith(("deg", "rad", "°")):
        raise ValueError(f"the angles in {path} have the unit {unit!r}; set their `units` to degree or rad")
    return np.rad2deg(angles) if unit.startswith("rad") else angles


def lengths(path: Path, dataset: Any) -> np.ndarray | None:
    """In mm; None without a dataset or a unit of length."""
    unit = None if dataset is None else millimeters(unit_of(path, dataset))
    return None if unit is None else numbers(path, dataset) * unit


def pixel_spacing(path: Path, row: Any, column: Any) -> tuple[float, float] | None:
    """(row, column) in mm from two datasets, of which one is enough for square pixels."""
    found = [lengths(path, dataset) for dataset in (row, column)]
    sizes = [float(size[0]) for size in found if size is not None and size.size and 0 < size[0] < np.inf]
    return (sizes[0], sizes[-1]) if sizes else None
