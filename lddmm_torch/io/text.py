"""Tables of numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import check_fits, parsing

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_UNIT = re.compile(r"(?<=[\d.]) ?(°|deg(?:rees?)?\b|rad(?:ians?)?\b)", re.IGNORECASE)
_PLAIN = str.maketrans("−–º˚“”", '--°°""', "\x1a\ufeff\u200b")
_SHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A)"
_COMMENT = re.compile(rf"(?!{_SHEET_ERROR})#|%|//")
_MISSING = re.compile(rf"[+-]?(nan|inf|infinity)|n/?a|null|none|{_SHEET_ERROR}|", re.IGNORECASE)
_SUMMARY = re.compile(r"totals?|sum|mean|average", re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^\n\r,;\t])"(?:[^"]|"")*"(?![^\n\r,;\t])')


@dataclass(frozen=True)
class Table:
    """The columns of a file that hold numbers."""

    values: np.ndarray  # (rows, columns)
    names: tuple[str, ...] = ()  # in lower case; empty unless there is one for each column
    title: str = ""  # all text above the numbers, and the units among them


def decode(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    check_fits(path, (path.stat().st_size,), 50, "check that it is the table that you meant")
    with parsing(path):
        raw = path.read_bytes()
        if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return raw.decode("utf-32")
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return raw.decode("utf-16")
        if raw.count(0) > len(raw) / 4:
            return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:  # digits are the same in every legacy code page
        return raw.decode("cp1252", errors="replace")


def _separator(path: Path, lines: list[str], one_column: bool) -> str:
    """What parts the cells. A space stands for any run of white space."""
    numeric = [line for line in lines if re.fullmatch(r'[-+\d.,;|eE"\s]*\d[-+\d.,;|eE"\s]*', line)]
    sample = numeric or [line for line in lines if re.search(r"\d", line)]
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for separator in ";\t|":
        if sum(separator in line for line in bare) > len(bare) / 2:
            return separator
    words = [word for line in bare for word in line.split() if "," in word]
    if not words:
        return "," if sample and all("," in re.sub(r'"[^"]*"', "", line) for line in sample) else " "
    if any("." in line for line in bare) or not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", w) for w in words):
        return ","
    if len(words) != len(bare) or any(" " in line for line in bare):
        return " "
    # Every line is like 12,5: one number with a decimal comma, or two whole numbers.
    above = lines[: lines.index(sample[0])]
    if not one_column or (above and above[-1].count(",") == 1 and ", " not in above[-1]):
        return ","
    whole, fraction = zip(*(word.split(",") for word in words), strict=True)
    could_be_numbered = is_numbering(np.array(whole, dtype=float)) and len(set(fraction)) == len(fraction)
    if len(words) == 1 or could_be_numbered:
        raise ValueError(
            f"{path}: {words[-1]!r} may be one number with a decimal comma, or two numbers; "
            "write decimal points, or part the numbers with semicolons"
        )
    return " "


def is_numbering(column: np.ndarray) -> bool:
    """Whether a column only counts its rows, from 0 or from 1."""
    return len(column) > 1 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_brackets(line: str) -> str:
    """`x [mm]` becomes one word. `(5)` stays, to be refused: in a spreadsheet it means -5."""
    line = re.sub(r"(?<=\w) *[\[(]([^\W\d]+|°)[\])]", r"_\1", line)
    return re.sub(r"(\([\d.]+\)|(?<=[;\t])\([\d,]+\))|[][(){}]", lambda match: match[1] or " ", line)


def _lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """The lines with content and those that are only a comment, by their numbers."""
    lines, comments = {}, {}
    text = _QUOTED.sub(lambda match: " ".join(match[0].splitlines()), text)
    for number, line in enumerate(text.splitlines(), start=1):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        if re.search(r"\w", content):
            lines[number] = _without_brackets(content)
        elif comment:
            comments[number] = _without_brackets(comment[0])
    return lines, comments


def _kind(row: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers. Those of pandas' default header `,0,1` are names."""
    is_header = len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]
    return tuple(not is_header and bool(_NUMBER.fullmatch(cell)) for cell in row)


def _looks_like_data(row: list[str], width: int) -> bool:
    """Whether a line is data even if it is mistyped, so that it is reported and not taken for a title."""
    if row[:1] == [""] and not any(_kind(row)):
        return False
    all_start_like_numbers = all(re.match(r"[(+-]?[.,]?\d", cell) or _MISSING.fullmatch(cell) for cell in row)
    return bool(row) and (all_start_like_numbers or (len(row) == width and any(_kind(row))))


def _check_row(path: Path, number: int, row: list[str], usual: tuple[bool, ...]) -> None:
    kind = _kind(row)
    if wrong := [cell for cell, is_number, due in zip(row, kind, usual, strict=False) if due and not is_number]:
        cause = f"{wrong[0][:30]!r} is not a number"
    elif kind[: len(usual)] != usual or any(kind[len(usual) :]):
        cause = f"not {sum(usual)} numbers as on the other lines"
    elif _SUMMARY.fullmatch(row[0]):
        cause = f"{row[0]!r} sums up the other lines"
    else:
        return
    raise ValueError(f"{path}, line {number}: {cause}; correct the line, or put # before it")


def read_table(path: Path, one_column: bool = False) -> Table:
    """Read the numbers below any title and header. No line from the first number on is skipped, but for comments.

    `one_column` says that a single column is expected, which decides what the comma in `12,5` means.
    """
    text = unicodedata.normalize("NFKC", decode(path).translate(_PLAIN))
    units = set(_UNIT.findall(text))
    lines, comments = _lines(_UNIT.sub("", text))
    separator = _separator(path, list(lines.values()), one_column)
    with parsing(path):
        rows = {number: _cells(line, separator) for number, line in lines.items()}
    counts = Counter(kind for kind in map(_kind, reversed(rows.values())) if any(kind))
    if not counts:
        raise ValueError(f"{path} holds no numbers; save one row of numbers a line")
    usual = max(counts, key=lambda kind: (counts[kind] * sum(kind), all(kind)))
    start = min(number for number, row in rows.items() if _kind(row) == usual or _looks_like_data(row, len(usual)))
    title = " ".join([*units, *(line for number, line in (lines | comments).items() if number < start)]).lower()
    # numpy.savetxt writes its header as a comment.
    above = [n for n in lines if n < start] or [n for n in comments if n < start]
    header = _cells((lines | comments)[above[-1]], separator) if above else []
    is_named = len(header) == len(usual) or (len(header) > len(usual) and separator != " ")
    data = {number: row for number, row in rows.items() if number >= start and (row != header or any(_kind(row)))}

    if one_column and all(all(_kind(row)) for row in data.values()) and _is_wrapped(list(data.values()), text):
        return Table(_numbers(path, [[cell] for row in data.values() for cell in row]), (), title)
    if len(data) == 1 and not is_named:  # no other line shows which cells are labels, so only the first may be one
        usual = (_looks_like_data(data[start][:1], 1) and data[start][0] != "", *[True] * (len(usual) - 1))
    for number, row in data.items():
        _check_row(path, number, row, usual)
    columns = [column for column, is_number in enumerate(usual) if is_number]
    names = tuple(header[column].lower() for column in columns) if is_named else ()
    return Table(_numbers(path, [[row[column] for column in columns] for row in data.values()]), names, title)


def _is_wrapped(rows: list[list[str]], text: str) -> bool:
    """Whether the rows are one list that NumPy or an editor broke into lines."""
    in_brackets = text.count("[") == 1 and text.lstrip().startswith("[")
    return in_brackets or (len({len(row) for row in rows[:-1]}) == 1 and len(rows[0]) > max(3, len(rows[-1])))


def _numbers(path: Path, rows: list[list[str]]) -> np.ndarray:
    point, comma = (next((cell for row in rows for cell in row if mark in cell), None) for mark in ".,")
    if point and comma:
        raise ValueError(f"{path} has both {point!r} and {comma!r}; use one decimal mark, and none for thousands")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
