"""Tables of numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lddmm_torch.io._files import check_fits, parsing

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_UNIT = re.compile(r"(?<=[\d.]) ?(°|deg(?:rees?)?\b|rad(?:ians?)?\b)", re.IGNORECASE)
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "º": "°", "˚": "°", "“": '"', "”": '"', "'": '"', "\x1a": "", "\ufeff": "", "\u200b": ""}
)


@dataclass(frozen=True)
class Table:
    """The columns of a file that hold numbers."""

    values: np.ndarray  # (rows, columns)
    names: tuple[str, ...] = ()  # in lower case; empty unless there is one for each column
    title: str = ""  # all text above the numbers, and the units among them


def _decode(path: Path) -> str:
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
        if any(separator in line for line in bare):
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
    cells = [
        cell.strip().strip('"').strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(path: Path, one_column: bool = False) -> Table:
    """Read the numbers below any title and header. No line from the first number on is skipped, but for comments.

    `one_column` says that a single column is expected, which decides what the comma in `12,5` means.
    """
    text = unicodedata.normalize("NFKC", _decode(path).translate(_PLAIN))
    units = " ".join(set(_UNIT.findall(text)))
    text = _UNIT.sub("", text)
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    for number, line in enumerate(text.splitlines(), start=1):
        content, *comment = re.split(r"#|%|//", line, maxsplit=1)
        if re.search(r"\w", content):
            lines[number] = re.sub(r"[][(){}]", " ", content)
        elif comment:
            comments[number] = comment[0]
    separator = _separator(path, list(lines.values()), one_column)
    with parsing(path):
        rows = {number: _cells(line, separator) for number, line in lines.items()}
    kinds = {number: tuple(bool(_NUMBER.fullmatch(cell)) for cell in row) for number, row in rows.items()}
    counts = Counter(kind for kind in reversed(kinds.values()) if any(kind))
    if not counts:
        raise ValueError(f"{path} holds no numbers; save one row of numbers a line")
    usual = max(counts, key=lambda kind: (counts[kind] * sum(kind), all(kind)))
    # A line that starts like a number is data even if it is mistyped, so that it is reported and not taken as a title.
    start = min(n for n, row in rows.items() if kinds[n] == usual or _looks_like_data(row, kinds[n], len(usual)))
    header = rows[max(above)] if (above := [number for number in rows if number < start]) else []
    data = {number: row for number, row in rows.items() if number >= start and row != header}
    title = " ".join([units, *(line for number, line in (lines | comments).items() if number < start)]).lower()

    if one_column and all(all(kinds[number]) for number in data) and _is_wrapped(list(data.values()), text):
        return Table(_numbers(path, [[cell] for row in data.values() for cell in row]), (), title)
    for number, row in data.items():
        if kinds[number] != usual:
            wrong = [cell for cell, is_number, due in zip(row, kinds[number], usual, strict=False) if due > is_number]
            cause = f"{wrong[0][:30]!r} is not a number" if wrong else f"not {sum(usual)} numbers as on the other lines"
            raise ValueError(f"{path}, line {number}: {cause}; correct the line, or put # before it")
    if not header and (above := [number for number in comments if number < start]):
        header = _cells(comments[max(above)], separator)  # as numpy.savetxt writes it
    columns = [column for column, is_number in enumerate(usual) if is_number]
    names = tuple(header[column].lower() for column in columns) if len(header) == len(usual) else ()
    return Table(_numbers(path, [[row[column] for column in columns] for row in data.values()]), names, title)


def _looks_like_data(row: list[str], kind: tuple[bool, ...], width: int) -> bool:
    starts = all(re.match(r"[+-]?[.,]?\d|(nan|inf)$|$", cell, re.IGNORECASE) for cell in row)
    return bool(row) and (starts or (len(row) == width and kind[0]))


def _is_wrapped(rows: list[list[str]], text: str) -> bool:
    """Whether the rows are one list that NumPy or an editor broke into lines."""
    in_brackets = text.count("[") == 1 and text.lstrip().startswith("[")
    return in_brackets or (len({len(row) for row in rows[:-1]}) == 1 and len(rows[0]) > max(3, len(rows[-1])))


def _numbers(path: Path, rows: list[list[str]]) -> np.ndarray:
    point, comma = (next((cell for row in rows for cell in row if mark in cell), None) for mark in ".,")
    if point and comma:
        raise ValueError(f"{path} has both {point!r} and {comma!r}; use one decimal mark, and none for thousands")
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
