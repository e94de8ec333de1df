"""Finding the coordinates among the names of a table's columns."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from lddmm_torch.io.files import listing, millimeters
from lddmm_torch.io.points.table import INDEX, UNIT, System

# The names of x, y and z in each convention, the surest first.
_CONVENTIONS: tuple[tuple[System, tuple[str, str, str]], ...] = (
    ("index", ("col(umn)?s?", "rows?", "slices?")),
    ("xyz", ("x|col(umn)?s?", "y|rows?", "z|slices?")),
    ("LPS", ("l", "p", "s")),
    ("RAS", ("r", "a", "s")),
    ("index", ("i", "j", "k")),
)
_NEUTRAL = re.compile(r"in|pos|position|coord|coordinate|physical|world|patient")


@dataclass(frozen=True)
class Coordinates:
    """The columns of x, y and maybe z; what their names say they are; and the length in mm of each one's unit."""

    columns: tuple[int, ...]
    system: System
    units: tuple[float, ...] | None = None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[XYZ]\b)", " ", name).lower())


def is_coordinate_name(name: str) -> bool:
    """Whether a reader could take a column of this name for a coordinate."""
    return any(re.fullmatch(r"[xyz]|slices?|rows?|col(umn)?s?|axis\d?", word) for word in _words(name)[:1])


def _unit(words: list[str]) -> float | None:
    return next((millimeters(word) for word in words if re.fullmatch(rf"{UNIT}|m", word)), None)


def find_coordinates(path: Path, header: list[str]) -> Coordinates | None:
    """The coordinates' columns, whose names differ only in the axis, as `x [mm]` and `y [mm]` do."""
    names = [_words(name) for name in header]
    napari = [[i for i, name in enumerate(names) if "".join(name[:2]).startswith(f"axis{n}")] for n in range(4)]
    if all(napari[:2]):
        if napari[3] or any(_unit(names[found[0]]) for found in napari if found):
            raise ValueError(f"{path} has over three axes, or lengths along them; keep 2 or 3 axes of pixel indices")
        return Coordinates(tuple(found[0] for found in napari[::-1] if found), "index")
    sets = [
        (len(columns), not label, -order, system, columns)
        for order, (system, axes) in enumerate(_CONVENTIONS)
        for label, columns in _sets(names, axes)
        if (len(columns) == 3 and not label) or system == "xyz" or order == 0
    ]
    if not sets:
        return None
    *rank, system, columns = max(sets, key=lambda found: found[:3])
    if not rank[1] and len(rivals := [header[found[-1][0]] for found in sets if list(found[:3]) == rank]) > 1:
        raise ValueError(f"{path} has several sets of coordinates, {listing(rivals)}; keep the template's")
    words, units = {word for column in columns for word in names[column]}, [_unit(names[column]) for column in columns]
    if system == "index" and any(units):
        raise ValueError(f"{path} gives rows and columns in a unit of length; divide them by the pixel size")
    if system == "xyz" and any(re.fullmatch(INDEX, word) for word in words):
        system = "index"
    elif system == "xyz":
        is_physical = any(units) or words & {"physical", "world", "patient"}
        system = "LPS" if "lps" in words else "RAS" if "ras" in words else "physical" if is_physical else system
    last = next(filter(None, reversed(units)), None)
    return Coordinates(columns, system, tuple(unit or last for unit in units) if last else None)


def _sets(names: list[list[str]], axes: tuple[str, str, str]) -> list[tuple[str, tuple[int, ...]]]:
    """Each set of columns with an x and a y, and the words that tell it from other sets, such as `error`."""
    found: dict[tuple[str, bool], dict[int, int]] = defaultdict(dict)
    for axis, pattern in enumerate(axes):
        for column, words in enumerate(names):
            others = [word for word in words if not re.fullmatch(pattern, word)]
            if len(others) == len(words) - 1:
                own = [w for w in others if not re.fullmatch(rf"{UNIT}|m|{INDEX}|lps|ras|{_NEUTRAL.pattern}", w)]
                known = found[" ".join(own), _unit(others) is not None]
                if axis not in known or (axis == 2 and "z" in words):  # z rather than the slice beside it
                    known[axis] = column
    for (label, has_unit), columns in list(found.items()):
        if has_unit and list(columns) == [max(found.get((label, False), [0])) + 1]:  # `x, y, z (mm)`
            found[label, False] |= columns
    return [(label, tuple(columns.values())) for (label, _), columns in found.items() if {0, 1} <= set(columns)]
