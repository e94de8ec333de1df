"""Tables of numbers in text files, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import chardet
import numpy as np

from lddmm_torch.io.files import check_fits, parsing

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_SUMMARY = re.compile(r"totals?|sum|mean|average", re.IGNORECASE)
SHEET_ERROR = r"#(?:[A-Z/0]+[!?]|N/A)"
_LABELLED = re.compile(rf"([^\W\d][\w °]{{0,40}}?)(?: ?[:=] *| +)({NUMBER.pattern})(?: ?[^\W\d]{{1,6}})?")
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"(?<=[\d.]) ?(°|deg(?:rees?)?\b|rad(?:ians?)?\b)", re.IGNORECASE)
_PLAIN = str.maketrans("−–º˚“”", '--°°""', "\x1a\ufeff\u200b")
_COMMENT = re.compile(rf"(?!{SHEET_ERROR})#|%|//")
_MISSING = re.compile(rf"[+-]?(nan|inf|infinity)|n/?a|null|none|{SHEET_ERROR}|", re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^\n\r,;\t])"(?:[^"]|"")*"(?![^\n\r,;\t])')


@dataclass(frozen=True)
class Table:
    """The columns of a file that hold numbers."""

    values: np.ndarray  # (rows, columns)
    names: tuple[str, ...] = ()  # in lower case; empty unless there is one for each column
    title: str = ""  # all text above the numbers, and the units among them
    texts: tuple[tuple[str, ...], ...] = ()  # of each row, the cells that hold no numbers
    text_names: tuple[str, ...] = ()  # their headers, in lower case


def to_text(raw: bytes) -> str:
    """Unicode in any of its encodings, or Windows-1252; digits are the same in every other code page."""
    found = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)
    return raw.decode(found["encoding"] or "cp1252", errors="replace")


def decode(path: Path) -> str:
    check_fits(path, (path.stat().st_size,), 50, "check that it is the table that you meant")
    with parsing(path):
        return to_text(path.read_bytes())


def plain(text: str) -> str:
    """Text with the usual characters in place of typographic ones, and without a byte order mark that became text."""
    return unicodedata.normalize("NFKC", text.translate(_PLAIN).removeprefix("ï»¿"))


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


def numbered_lines(text: str) -> dict[int, str]:
    """The lines by their numbers. A cell in quotes stays on one line."""
    return dict(enumerate(_QUOTED.sub(lambda match: " ".join(match[0].splitlines()), text).splitlines(), start=1))


def _lines(text: str) -> tuple[dict[int, str], dict[int, str]]:
    """The lines with content and those that are only a comment, by their numbers."""
    lines, comments = {}, {}
    for number, line in numbered_lines(text).items():
        content, *comment = _COMMENT.split(line, maxsplit=1)
        if re.search(r"\w", content):
            lines[number] = _without_brackets(content)
        elif comment:
            comments[number] = _without_brackets(comment[0])
    return lines, comments


def _kind(row: list[str]) -> tuple[bool, ...]:
    """Which cells are numbers."""
    return tuple(bool(NUMBER.fullmatch(cell)) for cell in row)


def _is_pandas_header(rows: list[list[str]]) -> bool:
    """Whether the first row is pandas' default header `,0,1`, above a first column that is filled."""
    return len(rows) > 1 and rows[0][1:] == [*map(str, range(len(rows[0]) - 1))] and not rows[0][0] and bool(rows[1][0])


def _preamble(lines: dict[int, str], heading: str) -> list[int]:
    """The lines above a header with `heading` in it, which may hold settings under a header of their own."""
    numbers, has_digits = list(lines), [bool(re.search(r"\d", line)) for line in lines.values()]
    for index, line in enumerate(list(lines.values())[:-1]):
        if has_digits[index + 1] and not has_digits[index] and re.search(heading, line.lower()):
            return numbers[:index] if re.match(r"\W*[^\W\d]", lines[numbers[0]]) else []
    return []


def _without_labels(rows: dict[int, list[str]]) -> dict[int, str]:
    """Turn a log's cells such as `angle: 20` into numbers, in place. Returns the label of each such column."""
    found = {(n, column): _LABELLED.fullmatch(cell) for n, row in rows.items() for column, cell in enumerate(row)}
    counts = Counter((column, match[1]) for (_, column), match in found.items() if match)
    filled = sum(bool(re.search(r"\d", "".join(row))) for row in rows.values())
    labels = {column: label for (column, label), count in counts.items() if count > max(1, filled / 2)}
    for (number, column), match in found.items():
        if match and labels.get(column) == match[1]:
            rows[number][column] = match[2]
    return labels


def _looks_like_data(row: list[str], width: int) -> bool:
    """Whether a line is data even if it is mistyped, so that it is reported and not taken for a title."""
    if row[:1] == [""] and not any(_kind(row)):
        return False
    # Stray characters may stand before a number, or a letter in place of a digit, but no word.
    start = r"[^a-zA-Z\d]{0,8}\d" if width > 1 else r"[^a-zA-Z\d]{0,8}[OolI]?\W?\d"
    all_start_like_numbers = all(re.match(start, cell) or _MISSING.fullmatch(cell) for cell in row)
    return bool(row) and (all_start_like_numbers or (len(row) == width and any(_kind(row))))


def bad_line(path: Path, number: int, cause: str) -> ValueError:
    return ValueError(f"{path}, line {number}: {cause}; correct the line, or put # before it")


def check_is_no_total(path: Path, number: int, row: list[str]) -> None:
    if _SUMMARY.fullmatch(row[0]):
        raise bad_line(path, number, f"{row[0]!r} sums up the other lines")


def _check_row(path: Path, number: int, row: list[str], usual: tuple[bool, ...]) -> None:
    kind = _kind(row)
    if wrong := [cell for cell, is_number, due in zip(row, kind, usual, strict=False) if due and not is_number]:
        raise bad_line(path, number, f"{wrong[0][:30]!r} is not a number")
    if kind[: len(usual)] != usual or any(kind[len(usual) :]):
        raise bad_line(path, number, f"not {sum(usual)} numbers as on the other lines")
    check_is_no_total(path, number, row)


def read_table(path: Path, one_column: bool = False, heading: str | None = None) -> Table:
    """Read the numbers below any title and header. No line from the first number on is skipped, but for comments.

    `one_column` says that a single column is expected, which decides what the comma in `12,5` means.
    A header that matches the pattern `heading` starts the table, whatever settings stand above it.
    """
    original = decode(path)
    text = plain(original)
    units = set(_UNIT.findall(text))
    lines, comments = _lines(_UNIT.sub("", text))
    comments |= {number: lines.pop(number) for number in (_preamble(lines, heading) if heading else ())}
    separator = _separator(path, list(lines.values()), one_column)
    with parsing(path):
        rows = {number: _cells(line, separator) for number, line in lines.items()}
    if _is_pandas_header([row for row in rows.values() if row]):
        del rows[min(rows)]
    labels = _without_labels(rows) if heading else {}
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
        return Table(to_numbers(path, [[cell] for row in data.values() for cell in row], separator), (), title)
    if len(data) == 1 and not is_named:  # no other line shows which cells are labels, so only the first may be one
        usual = (_looks_like_data(data[start][:1], 1) and data[start][0] != "", *[True] * (len(usual) - 1))
    for number, row in data.items():
        _check_row(path, number, row, usual)
    columns = [column for column, is_number in enumerate(usual) if is_number]
    values = to_numbers(path, [[row[column] for column in columns] for row in data.values()], separator)
    names = _names(header if is_named else [], labels, list(data.values()), columns)
    others = [column for column in range(max(map(len, data.values()))) if column not in columns]
    as_typed = numbered_lines(original) if others else {}
    with parsing(path):
        texts = tuple(_texts(_cells(as_typed.get(n, ""), separator), row, others) for n, row in data.items() if others)
    return Table(values, names, title, texts, tuple(header[c].lower() for c in others if is_named and c < len(header)))


def _names(header: list[str], labels: dict[int, str], rows: list[list[str]], columns: list[int]) -> tuple[str, ...]:
    """Of the columns of numbers: the header, and the label that a log puts before the number on every line."""
    names = []
    for column in columns:
        before = {row[column - 1] for row in rows} if column > 0 and column - 1 not in columns else set()
        is_label = not header and len(rows) > 1 and len(before) == 1
        label = before.pop().rstrip(":=") if is_label else labels.get(column, "")
        name = header[column] if header else ""
        names.append((name if label.lower() in name.lower() else f"{name} {label}").strip().lower())
    return tuple(names) if header or any(names) else ()


def _texts(as_typed: list[str], row: list[str], columns: list[int]) -> tuple[str, ...]:
    cells = as_typed if _kind(as_typed) == _kind(row) else row
    return tuple(cells[column] if column < len(cells) else "" for column in columns)


def _is_wrapped(rows: list[list[str]], text: str) -> bool:
    """Whether the rows are one list that NumPy or an editor broke into lines."""
    in_brackets = text.count("[") == 1 and text.lstrip().startswith("[")
    return in_brackets or (len({len(row) for row in rows[:-1]}) == 1 and len(rows[0]) > max(3, len(rows[-1])))


def to_numbers(path: Path, rows: list[list[str]], separator: str) -> np.ndarray:
    """Cells that match `NUMBER`, all with a decimal point or all with a comma, and none that may mark thousands."""
    point, comma = (next((cell for row in rows for cell in row if mark in cell), None) for mark in ".,")
    if point and comma:
        raise ValueError(f"{path} has both {point!r} and {comma!r}; use one decimal mark, and none for thousands")
    # Semicolons go with either mark, and there only whole numbers in the same column raise the doubt.
    marked = [cell for row in rows for cell in row if "," in cell or "." in cell]
    is_mixed = any(len({cell.lstrip("+-").isdecimal() for cell in column}) > 1 for column in zip(*rows, strict=True))
    if (is_mixed if separator == ";" else comma) and marked and all(map(_THOUSANDS.fullmatch, marked)):
        raise ValueError(
            f"{path}: {marked[0]!r} may have a decimal mark, or one for thousands; save it without the latter, "
            "or with a decimal point and commas between the numbers"
        )
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])
