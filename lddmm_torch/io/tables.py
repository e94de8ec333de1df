"""Angles and per-view vectors."""

import json
import re
from pathlib import Path
from typing import Literal

import numpy as np

from lddmm_torch.io.files import StrPath, existing, listing, parsing, suffix_of
from lddmm_torch.io.formats import CONTAINER_SUFFIXES, open_array
from lddmm_torch.io.text import Table, is_numbering, read_table

SPREADSHEET_SUFFIXES = (".xls", ".xlsx", ".ods")
# What the column of angles is called, from the surest names to the least.
_ANGLE_NAMES = (r"angle|theta|θ", r"deg(?![cfk])|°(?![cfk])|(\b|_)rad\b", r"(\b|_)(rot|phi|omega|tilt|gantry)")
_COUNTER = r"(view|index|idx|id|frame|image|img|step|count(er)?|proj(ection)?|n[or]?|num(ber)?)s?\.?([ _]n\w*\.?)?"
_NO_ANGLE = r"time|monitor|counts|exposure|current|temp|dose"


def open_table(path: Path, key: str | None = None, one_column: bool = False) -> Table:
    """The finite numbers of a text, JSON or array file. `one_column` is as for `read_table`."""
    if path.is_dir() or suffix_of(path) in SPREADSHEET_SUFFIXES:
        raise ValueError(f"{path} is not a text or array file; save the table as .csv")
    if suffix_of(path) in CONTAINER_SUFFIXES:
        stored = open_array(path, key, rank=1)
        table = Table(np.atleast_2d(stored.read().astype(float).squeeze()), title=stored.frame.key or "")
    elif suffix_of(path) == ".json":
        with parsing(path):
            table = Table(np.atleast_2d(np.array(json.loads(path.read_bytes()), dtype=float)))
    else:
        table = read_table(path, one_column, _ANGLE_NAMES[0] if one_column else None)
    if table.values.ndim != 2 or table.values.size == 0:
        raise ValueError(f"{path} holds an array of shape {table.values.shape}; save a list or a table")
    if not np.isfinite(table.values).all():
        raise ValueError(f"{path} holds NaN or infinite values; correct or remove them")
    return table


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
        named = _angle_columns(table.names)
    if len(named) == 1:
        angles = values[:, named[0]]
        label = table.names[named[0]] if _stated_units(table.names[named[0]]) else label
    elif _angle_columns(table.text_names) and table.texts and re.search(r"\d", "".join(table.texts[0])):
        name = table.text_names[_angle_columns(table.text_names)[0]]
        raise ValueError(f"{path} has cells that are not a number under {name!r}; leave only the angles there")
    elif _only_counts(table):
        raise ValueError(f"{path} only numbers its rows, it seems; add a column of numbers headed `angle`")
    elif table.names and values.shape[1] < 3 and re.search(_NO_ANGLE, table.names[-1]):
        raise ValueError(f"{path} has no angles, but {listing(table.names)}; add a column of numbers headed `angle`")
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


def _angle_columns(names: tuple[str, ...]) -> list[int]:
    found = ([i for i, name in enumerate(names) if re.search(pattern, name)] for pattern in _ANGLE_NAMES)
    return next(filter(None, found), [])


def _only_counts(table: Table) -> bool:
    """Whether the only numbers are a counter: by its name, or because other numbers hide in the text beside it."""
    if table.values.shape[1] > 1 or not is_numbering(table.values[:, 0]):
        return False
    hidden = (cell for row in table.texts for cell in row if not re.search(r"\.[a-zA-Z]\w*$", cell))  # no file names
    return any(re.fullmatch(_COUNTER, name) for name in table.names) or any(re.search(r"\d", cell) for cell in hidden)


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
    values = table.values[:, int(table.values.shape[1] in (7, 13) and is_numbering(table.values[:, 0])) :]
    if values.shape[1] not in (6, 12):
        raise ValueError(f"{path} has {values.shape[1]} columns; save one view a row, of 6 numbers in 2D or 12 in 3D")
    components = "".join(name[-1:] for name in table.names[-values.shape[1] :])
    if set(components) <= set("xyz") and len(components) == values.shape[1] and components not in ("xy" * 3, "xyz" * 4):
        raise ValueError(
            f"{path} starts with {listing(table.names, 3)}; order it as source, detector, u, v, each x, y, z"
        )
    return values
