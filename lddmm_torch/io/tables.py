"""Angles, per-view vectors and points."""

import json
import re
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.files import StrPath, existing, listing, parsing, suffix_of
from lddmm_torch.io.formats import CONTAINER_SUFFIXES, open_array
from lddmm_torch.io.text import Table, is_numbering, read_table

_AXIS_NAMES = ("z|slices?", "y|rows?", "x|col(umn)?s?")


def open_table(path: Path, key: str | None = None, one_column: bool = False) -> Table:
    """The finite numbers of a text, JSON or array file. `one_column` is as for `read_table`."""
    if path.is_dir() or suffix_of(path) in (".xls", ".xlsx", ".ods"):
        raise ValueError(f"{path} is not a text or array file; save the table as .csv")
    if suffix_of(path) in CONTAINER_SUFFIXES:
        stored = open_array(path, key, rank=1)
        table = Table(np.atleast_2d(stored.read().astype(float).squeeze()), title=stored.frame.key or "")
    elif suffix_of(path) == ".json":
        with parsing(path):
            table = Table(np.atleast_2d(np.array(json.loads(path.read_bytes()), dtype=float)))
    else:
        table = read_table(path, one_column)
    if table.values.ndim != 2 or table.values.size == 0:
        raise ValueError(f"{path} holds an array of shape {table.values.shape}; save a list or a table")
    if not np.isfinite(table.values).all():
        raise ValueError(f"{path} holds NaN or infinite values; correct or remove them")
    return table


def _without_numbering(table: Table) -> np.ndarray:
    values = table.values
    return values[:, 1:] if is_numbering(values[:, 0]) else values


def read_angles(path: StrPath, unit: Literal["auto", "deg", "rad"] = "auto", key: str | None = None) -> np.ndarray:
    """Read `(views,)` angles and return them in degrees.

    Args:
        path: A text file with one row or one column, or a table whose header names the column; or an array file.
        unit: That of the file. "auto" takes radians if the header or the array's name says so, and else degrees.
        key: Which of several arrays, or the header of a column.
    """
    if unit not in ("auto", "deg", "rad"):
        raise ValueError(f"the unit of angles is {unit!r}; set it to deg, rad or auto")
    path = existing(path)
    table = open_table(path, key, one_column=True)
    values, label = table.values, table.title
    if key is not None and suffix_of(path) not in CONTAINER_SUFFIXES:
        if key.lower() not in table.names:
            raise ValueError(f"{path} has no column {key!r}; set key= to one of: {listing(table.names) or 'none'}")
        named = [table.names.index(key.lower())]
    else:
        named = [i for i, name in enumerate(table.names) if re.search(r"angle|theta|θ|deg|°|(\b|_)rad\b", name)]
    if len(named) == 1:
        angles = values[:, named[0]]
        label = table.names[named[0]] if _stated_units(table.names[named[0]]) else label
    elif (
        len(table.names) == 1
        and re.fullmatch(r"view|index|frame|image|n[or]\.?", table.names[0])
        and is_numbering(values[:, 0])
    ):
        raise ValueError(f"{path} only numbers its rows, under {table.names[0]!r}; add a column headed `angle`")
    elif 1 in values.shape:
        angles = values.ravel()
    elif values.shape[1] == 2 and is_numbering(values[:, 0]) and not named:
        angles = values[:, 1]
    else:
        cure = f"set key= to one of: {listing(table.names)}" if table.names else "keep one, or head it `angle`"
        raise ValueError(f"{path} has {values.shape[1]} columns of numbers; {cure}")
    stated = _stated_units(label) if unit == "auto" else {unit}
    if len(stated) > 1:
        raise ValueError(f"{path} mentions both degrees and radians; give the unit, deg or rad")
    return np.rad2deg(angles) if stated == {"rad"} else angles


def _stated_units(text: str) -> set[str]:
    words = re.findall(r"[a-z]+|°", text.lower())
    spellings = {"deg": ("deg", "degree", "degrees", "°"), "rad": ("rad", "radian", "radians")}
    return {unit for unit, names in spellings.items() if set(names) & set(words)}


def angle_range(start_deg: float, stop_deg: float, count: int, endpoint: bool) -> np.ndarray:
    """`count` evenly spaced angles in degrees. `endpoint` has no default, since tools differ on it.

    >>> angle_range(0, 180, 3, endpoint=False).tolist(), angle_range(0, 180, 3, endpoint=True).tolist()
    ([0.0, 60.0, 120.0], [0.0, 90.0, 180.0])
    """
    if not isinstance(endpoint, bool | np.bool_):
        raise ValueError(f"endpoint is {endpoint!r}; set it to true if the last view is at {stop_deg}°, else to false")
    if not (count >= 1 and count % 1 == 0):
        raise ValueError(f"the count of angles is {count}; give the number of views, not the step between them")
    if not np.isfinite([start_deg, stop_deg]).all() or (start_deg == stop_deg and count > 1):
        raise ValueError(f"the angles run from {start_deg} to {stop_deg}; give two different, finite ends")
    return np.linspace(start_deg, stop_deg, int(count), endpoint=endpoint)


def read_vectors(path: StrPath, key: str | None = None) -> np.ndarray:
    """Read per-view vectors in ASTRA's layout, `(views, 6)` or `(views, 12)`, for a `VectorBeam`."""
    path = existing(path)
    table = open_table(path, key)
    values = _without_numbering(table) if table.values.shape[1] in (7, 13) else table.values
    if values.shape[1] not in (6, 12):
        raise ValueError(f"{path} has {values.shape[1]} columns; save one view a row, of 6 numbers in 2D or 12 in 3D")
    components = "".join(name[-1:] for name in table.names[-values.shape[1] :])
    if set(components) <= set("xyz") and len(components) == values.shape[1] and components not in ("xy" * 3, "xyz" * 4):
        raise ValueError(
            f"{path} starts with {listing(table.names, 3)}; order it as source, detector, u, v, each x, y, z"
        )
    return values


def read_points(path: StrPath, key: str | None = None) -> np.ndarray:
    """Read `(N, d)` pixel indices along the array axes: `(row, column)` or `(slice, row, column)`.

    A header may name the columns in any order: `x y z`, `column row slice` or napari's `axis-0 axis-1 axis-2`.
    Other columns are then ignored.
    """
    path = existing(path)
    table = open_table(path, key)
    for patterns in (("axis.?0", "axis.?1", "axis.?2"), _AXIS_NAMES):
        columns = [i for p in patterns for i, name in enumerate(table.names) if re.fullmatch(rf"({p})([ _].*)?", name)]
        if len(columns) in (2, 3):
            if any(re.search(r"[ _](mm|cm|[uμ]m|nm|m)\b", table.names[column]) for column in columns):
                raise ValueError(f"{path} gives points in a unit of length; divide them by the pixel size")
            return table.values[:, columns]
    if {"x", "y"} <= set(re.findall("[a-z]+", table.title)):
        raise ValueError(f"{path} mentions x and y, but not as its header; put the columns' names right above them")
    if table.values.shape[1] not in (2, 3):
        raise ValueError(f"{path} has {table.values.shape[1]} columns; save one point a row, or head them x, y and z")
    return table.values


def write_points(path: StrPath, points: ArrayLike) -> Path:
    """Write `(N, d)` pixel indices as CSV with the header `slice,row,column` or `row,column`."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"the points have shape {points.shape}; give them as (N, 2) or (N, 3)")
    header = ",".join(("slice", "row", "column")[-points.shape[1] :])
    with atomic_path(path) as scratch:
        scratch.write_text("\n".join([header, *(",".join(map(repr, point)) for point in points.tolist()), ""]))
    return Path(path)
