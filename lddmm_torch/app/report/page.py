"""Putting the page together. Whatever came from a user's files passes through `_text` or through JSON."""

import base64
import hashlib
import html
import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from lddmm_torch.app.report.preview import Preview
from lddmm_torch.app.tables import Table, columns_of, rounded, write_text

_LONGEST_TEXT = 2000  # characters
_BYTES_PER_SECTION = 100_000  # so that no number of warnings or rows can outgrow the file


def _text(value: str) -> str:
    return html.escape(value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "…")


def _section(title: str, frame: str, items: Sequence[str]) -> str:
    """A heading, and as many `items` as fit in place of the {} in `frame`; nothing if there is none."""
    kept, size = [], 0
    for item in items:
        size += len(item.encode(errors="backslashreplace"))
        if size > _BYTES_PER_SECTION:
            break
        kept.append(item)
    rest = f"<p>{len(items) - len(kept)} more are in the run's other files.</p>" if len(kept) < len(items) else ""
    body = f"<h2>{_text(title)}</h2>{frame.format(''.join(kept))}{rest}"
    return f'<section id="{_text(title.lower().replace(" ", "-"))}">{body}</section>' if items else ""


def _list(title: str, texts: Sequence[str]) -> str:
    return _section(title, "<ul>{}</ul>", [f"<li>{_text(text)}</li>" for text in texts])


def _table(title: str, rows: Table) -> str:
    columns = columns_of(rows)
    lines = ["".join(f"<th>{_text(column)}</th>" for column in columns)] if rows else []
    lines += ["".join(f"<td>{_text(rounded(column, row.get(column)))}</td>" for column in columns) for row in rows]
    return _section(title, '<div class="table"><table>{}</table></div>', [f"<tr>{line}</tr>" for line in lines])


def _asset(name: str) -> str:
    return files("lddmm_torch.app.report").joinpath(name).read_text(encoding="utf-8")


def _hash(source: str) -> str:
    """By this the page's security policy admits its own script and style, and no other."""
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()


def write_page(
    path: Path, metrics: Mapping[str, Any], outcome: Sequence[str], preview: Preview, tables: Mapping[str, Table]
) -> None:
    """Write the page of a run: its `metrics`, the lines that sum them up, its pictures, and `tables` by title."""
    script, style = _asset("viewer.js"), _asset("page.css")
    page = Template(_asset("page.html")).substitute(
        title=_text(metrics["description"] or "Reconstruction"),
        outcome="".join(f"<p>{_text(line)}</p>" for line in outcome),
        warnings=_list("Warnings", metrics["warnings"]),
        findings=_list("Findings", [finding["text"] for finding in metrics["findings"]]),
        tables="".join(_table(title, rows) for title, rows in tables.items()),
        notes=_list("Notes", [*metrics["notes"], *preview.notes]),
        content=json.dumps(preview.content(), allow_nan=False).replace("<", "\\u003c"),
        script=script,
        script_hash=_hash(script),
        style=style,
        style_hash=_hash(style),
    )
    write_text(path, page)
