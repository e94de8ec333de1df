"""The program's text files, and its tables as Markdown and CSV."""

import html
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.points.writer import write_rows

Table = Sequence[Mapping[str, Any]]

# By a word in the column's name.
_FORMATS = {"psnr": ".2f", "ssim": ".3f", "seconds": ".2f", "_mm": "z.2f", "_cc": ".2f", "_deg": "z.2f"}


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8", errors="backslashreplace", newline="\n")


def columns_of(rows: Table) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def rounded(column: str, value: Any) -> str:
    """A cell as people read it."""
    if isinstance(value, float):
        return format(value, next((form for word, form in _FORMATS.items() if word in column), ".4g"))
    if isinstance(value, list | tuple):
        return ", ".join(rounded(column, item) for item in value)
    return "" if value is None else str(value)


def write_csv(path: Path, rows: Table) -> None:
    columns = columns_of(rows)
    write_rows(path, columns, (map(row.get, columns) for row in rows))


def _as_markdown(text: str) -> str:
    """Text on one line that shows as it was typed. Within a word, an underscore means nothing."""
    text = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\|`*~$\[\]]|\b_+|_+\b", lambda marks: "\\" + "\\".join(marks[0]), text)


def write_table(stem: Path, rows: Table) -> str:
    """Write `stem.csv` in full precision and `stem.md` rounded; return the Markdown."""
    write_csv(stem.with_suffix(".csv"), rows)
    columns = columns_of(rows)
    cells = [columns, *([rounded(column, row.get(column)) for column in columns] for row in rows)]
    lines = [list(map(_as_markdown, line)) for line in cells]
    widths = [max(3, *map(len, texts)) for texts in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    markdown = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    write_text(stem.with_suffix(".md"), markdown)
    return markdown
