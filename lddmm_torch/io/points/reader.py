"""Points from a table, a list of elastix or transformix, or an array file."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import listing, parsing, suffix_of
from lddmm_torch.io.formats import CONTAINER_SUFFIXES
from lddmm_torch.io.points.header import Coordinates, find_coordinates
from lddmm_torch.io.points.slicer import read_markups
from lddmm_torch.io.points.table import INDEX, UNIT, PointTable, System, first_index, stated_system
from lddmm_torch.io.tables import SPREADSHEET_SUFFIXES, open_table
from lddmm_torch.io.text import (
    NUMBER,
    SHEET_ERROR,
    bad_line,
    check_is_no_total,
    decode,
    numbered_lines,
    plain,
    to_numbers,
)

_SEPARATORS = "\t;|, "
_LAST_HEADER_LINE = 200
_COMMENT = re.compile(rf"\s*(?!{SHEET_ERROR}|#\d+[,;\t])(#|%|//)#*\s*(columns *=)?")
_FCSV_HEADER = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_FCSV_SYSTEMS: dict[str, System] = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_STATING_COLUMN = re.compile(r"units?|space|coord\w*[ _]?system", re.IGNORECASE)


def read_point_table(path: Path, key: str | None = None) -> PointTable:
    """The points of a file, with all that it says about them."""
    if not path.is_file() or suffix_of(path) in (*CONTAINER_SUFFIXES, *SPREADSHEET_SUFFIXES):
        return _bare(path, key)
    text = decode(path)
    if text.lstrip().startswith("{") and suffix_of(path) == ".json":
        return read_markups(path, text)
    table = _elastix(path, text) or _headed(path, text) or _bare(path, key)
    if table.cells and not text.isascii() and text == path.read_bytes().decode("cp1252", errors="replace"):
        note = f"{path.name} is not in UTF-8, so its names are read as Windows-1252"
        return replace(table, notes=(*table.notes, note))
    return table


def _elastix(path: Path, text: str) -> PointTable | None:
    """`point` or `index`, the count, and then x y z on each line; or the points that transformix has moved."""
    lines = [line.split() for line in text.lower().splitlines() if line.strip()]
    if moved := re.findall(r"\bOutputPoint *= *\[([^]]*)]", text):
        lines = [["point"], [str(sum(line[0] == "point" for line in lines))], *map(str.split, moved)]
    if len(lines) < 3 or lines[0] not in (["point"], ["index"]) or len(lines[1]) != 1:
        return None
    with parsing(path):
        coordinates = np.array(lines[2:], dtype=float)
        if len(coordinates) != int(lines[1][0]) or coordinates.shape[1] not in (2, 3):
            raise ValueError(f"{coordinates.shape} coordinates for {lines[1][0]} points")
    return PointTable(coordinates, "LPS" if lines[0] == ["point"] else "index")


def _bare(path: Path, key: str | None) -> PointTable:
    """Numbers with no header: indices along the array axes, unless the title says that they are physical."""
    table = open_table(path, key)
    header = [*table.names, *table.text_names]
    if coordinates := find_coordinates(path, header):
        names = [header[column] for column in coordinates.columns]
        raise ValueError(f"{path} has no line with a plain number under each of {listing(names)}; correct those cells")
    system, unit = stated_system(path, table.title)
    is_index = system in ("index", "xyz")
    letters = "".join(re.findall(r"\b[xyz]\b", table.title))
    if {"x", "y"} <= set(letters) and (is_index or letters not in ("xy", "xyz")):
        raise ValueError(f"{path} mentions x and y, but not as its header; put the columns' names right above them")
    if table.values.shape[1] not in (2, 3):
        raise ValueError(f"{path} has {table.values.shape[1]} columns; save one point a row, or head them x, y and z")
    count = len(table.texts[0]) if table.texts else 0
    others = (*table.text_names, *(f"text_{n + 1}" if n else "name" for n in range(len(table.text_names), count)))
    if is_index:
        return PointTable(table.values[:, ::-1] - first_index(table.title), "index", others, table.texts)
    return PointTable(table.values * unit, system, others, table.texts)


def _cells(path: Path, line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"(?<=\w) (?=[\[(][^\W\d]+[\])])", "_", " ".join(line.split()))  # `x [mm]` is one name
    with parsing(path):
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _number(cell: str) -> str | None:
    """A cell without quotes, brackets and a comment, if that leaves a number."""
    cell = re.split(r"\s(?:#|%|//)", plain(cell))[0].strip(" '\"")
    cell = cell if re.fullmatch(r"\(.*\)", cell) else cell.strip("[]() ")  # in a spreadsheet (5) means -5
    return cell if NUMBER.fullmatch(cell) else None


def _coordinates(row: list[str], columns: tuple[int, ...]) -> list[str | None]:
    return [_number(row[column]) if column < len(row) else None for column in columns]


def _find_header(path: Path, lines: dict[int, str]) -> tuple[int, list[str], Coordinates, str] | None:
    """The last line above the points that names their coordinates: its number, its cells, those, and the separator."""
    found, early = None, list(lines.items())[:_LAST_HEADER_LINE]
    data = [(number, line) for number, line in early if not _COMMENT.match(line)]
    for number, line in early:
        if found and all(_coordinates(_cells(path, line, found[3]), found[2].columns)) and not _COMMENT.match(line):
            break
        comment = _COMMENT.match(line)
        bare = line[comment.end() :] if comment and not re.match(r"#[,;\t]", line) else line
        for own in _SEPARATORS:
            header = _cells(path, bare, own)
            if (coordinates := find_coordinates(path, [plain(name) for name in header])) is None:
                continue
            # numpy.savetxt writes its header as it was typed, whatever parts the numbers.
            for separator in own + (_SEPARATORS if comment else ""):
                rows = (_cells(path, later, separator) for n, later in data if n > number)
                if any(
                    all(_coordinates(r, coordinates.columns)) and (own != " " or len(r) == len(header)) for r in rows
                ):
                    found = number, header, coordinates, separator
                    break
            else:
                continue
            break
    return found


def _headed(path: Path, text: str) -> PointTable | None:
    """A table whose header names the coordinates. The other cells are kept as they were typed."""
    lines = {number: line for number, line in numbered_lines(text).items() if re.search(r"\w", line)}
    is_slicer = suffix_of(path) == ".fcsv" or "Markups fiducial file" in text[:100]
    if is_slicer and "columns" not in text:
        lines = {0: _FCSV_HEADER} | lines
    if (found := _find_header(path, lines)) is None:
        return None
    start, header, coordinates, separator = found
    title, rows, notes = _parts(path, lines, start, header, coordinates, separator)
    width = max(len(header), *map(len, rows.values())) if is_slicer else len(header)
    for number, row in rows.items():
        _check_row(path, number, row, coordinates.columns, width)

    numbers = [[_number(row[column]) or "" for column in coordinates.columns] for row in rows.values()]
    values = to_numbers(path, numbers, separator)
    table = [row + [""] * (width - len(row)) for row in (header, *rows.values())]
    others = [c for c in range(width) if c not in coordinates.columns and any(row[c] for row in table)]
    names, *cells = (tuple(row[column] for column in others) for row in table)
    title += [cell for name, cell in zip(names, cells[0], strict=True) if _STATING_COLUMN.fullmatch(name)]
    title += header[max(map(len, rows.values())) :]  # what follows `x, y, z` and heads nothing
    if is_slicer:
        return PointTable(values, _fcsv_system(path, text), names, tuple(cells), "slicer", notes)
    if not header[0] and {"X", "Y"} <= set(header) and table[1][0] == "1" and coordinates.system == "xyz":
        values[:, 2:] -= "Slice" in header and "Z" not in header  # ImageJ counts slices from 1
        return PointTable(values, "index", names, tuple(cells), "imagej", notes)
    values, system = _in_system(path, values, coordinates, header, plain(" ; ".join(title)))
    return PointTable(values, system, names, tuple(cells), notes=notes)


def _parts(
    path: Path, lines: dict[int, str], start: int, header: list[str], coordinates: Coordinates, separator: str
) -> tuple[list[str], dict[int, list[str]], tuple[str, ...]]:
    """The text above the points, the points' cells by their line, and a note on points that are commented out."""
    title: list[str] = []
    rows: dict[int, list[str]] = {}
    hidden = []
    for number, line in lines.items():
        row, comment = _cells(path, line, separator), _COMMENT.match(line)
        if number == start or row == header:
            continue
        is_point = all(_coordinates(row, coordinates.columns))
        if number < start and is_point and not comment:
            raise bad_line(path, number, "a point stands above the header")
        if number > start and (not comment or (is_point and comment[1] != "#")):  # a name may start with % or //
            rows[number] = row
        elif is_point or (
            comment and all(_coordinates(_cells(path, line[comment.end() :], separator), coordinates.columns))
        ):
            hidden.append(str(number))
        elif not rows:
            title.append(line)
    first = [cell for column, cell in enumerate(rows[min(rows)]) if column in coordinates.columns]
    if first and all(re.fullmatch(rf"\W*({UNIT}|{INDEX})\W*", cell.lower()) for cell in first):  # a line of units
        title += first
        del rows[min(rows)]
    notes = (f"left out the points of {path.name} that are commented out, on line {listing(hidden)}",) if hidden else ()
    return title, rows, notes


def _check_row(path: Path, number: int, row: list[str], columns: tuple[int, ...], width: int) -> None:
    if len(row) <= max(columns):
        raise bad_line(path, number, "a coordinate is missing")
    if wrong := [row[column] for column in columns if _number(row[column]) is None]:
        raise bad_line(path, number, f"{wrong[0][:30]!r} is not a number")
    if (extra := "".join(row[width:])) and not _COMMENT.match(extra):
        raise bad_line(path, number, f"{len(row)} cells under a header of {width}")
    check_is_no_total(path, number, row)


def _fcsv_system(path: Path, text: str) -> System:
    stated = re.search(r"CoordinateSystem *= *(\w+)", text, re.IGNORECASE)
    name = stated[1].upper() if stated else "RAS"
    if name not in _FCSV_SYSTEMS:
        raise ValueError(f"{path} has the coordinate system {name}; save it from 3D Slicer in LPS or RAS")
    return _FCSV_SYSTEMS[name]


def _in_system(
    path: Path, values: np.ndarray, coordinates: Coordinates, header: list[str], title: str
) -> tuple[np.ndarray, System]:
    """The coordinates from 0 or in mm, and their system. The header outranks the title."""
    system, unit = coordinates.system, 1.0
    if system in ("xyz", "physical") or (system != "index" and not coordinates.units):
        stated, unit = stated_system(path, title)
        system = stated if system == "xyz" or (system == "physical" and stated in ("LPS", "RAS")) else system
    if system == "physical" and [name.lower() for name in header[:4]] == ["x", "y", "z", "t"]:
        system = "LPS"  # the layout of ANTs
    if system in ("index", "xyz"):
        return values - first_index(title), "index" if first_index(title) else system
    return values * (coordinates.units or unit), system
