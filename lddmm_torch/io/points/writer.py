"""Points as CSV that a spreadsheet can open safely."""

import csv
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.files import StrPath
from lddmm_torch.io.points.header import is_coordinate_name
from lddmm_torch.io.points.placing import Points
from lddmm_torch.io.points.slicer import write_markups
from lddmm_torch.io.text import NUMBER

# Where a formula could start: a spreadsheet in another language parts the cells at semicolons or tabs.
_FORMULA = re.compile(r"""(^|[;\t])(?=[\s"]*[=+\-@＝＋－＠])""")


def _as_text(cell: str) -> str:
    """A cell on one line, with an apostrophe before whatever a spreadsheet would run."""
    cell = " ".join(cell.replace("\0", "").splitlines())
    return cell if NUMBER.fullmatch(cell) else _FORMULA.sub(r"\1'", cell)


def write_rows(path: StrPath, header: Iterable[str], rows: Iterable[Iterable[object]]) -> Path:
    """As CSV in which no cell can run as a formula."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
        lines = ([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in chain([header], rows))
        csv.writer(file, lineterminator="\n").writerows(lines)
    return Path(path)


def _other_columns(points: Points, taken: Sequence[str] = ()) -> tuple[list[str], Sequence[Sequence[str]]]:
    """Their names and each point's cells. A second set of coordinates is not moved, and its names say so."""
    is_stale = [is_coordinate_name(name) or name.lower() in taken for name in points.table.names]
    names = [f"template_{name}" if stale else name for name, stale in zip(points.table.names, is_stale, strict=True)]
    return names, points.table.cells or [()] * len(points.indices)


def write_points(path: StrPath, points: ArrayLike) -> Path:
    """Write `(N, d)` pixel indices as CSV with the header `slice,row,column` or `row,column`."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"the points have shape {points.shape}; give them as (N, 2) or (N, 3)")
    return write_moved_points(path, Points.of(points), points)


def write_moved_points(path: StrPath, points: Points, moved: np.ndarray) -> Path:
    """Write moved indices `(N, d)` in the coordinates that `points` came in, followed by their other columns.

    Points from 3D Slicer also get a `.mrk.json` beside the table.
    """
    (axes, values), (names, cells) = points.as_given(moved), _other_columns(points)
    if points.table.source == "slicer":
        write_markups(Path(path).with_suffix(".mrk.json"), values, points.table.system, points.table)
    return write_rows(path, [*axes, *names], ([*xyz, *own] for xyz, own in zip(values.tolist(), cells, strict=True)))


def write_tracks(path: StrPath, points: Points, tracks: np.ndarray, times: ArrayLike) -> Path:
    """Write indices `(frames, N, d)` as `write_moved_points` does, with a row for each point in each frame."""
    counters = ("point", "frame", "time")
    (axes, values), (names, cells) = points.as_given(tracks), _other_columns(points, counters)
    instants = np.asarray(times, dtype=float).tolist()
    rows = (
        [number, frame, time, *point, *cells[number]]
        for number in range(len(cells))
        for frame, (time, point) in enumerate(zip(instants, values[:, number].tolist(), strict=True))
    )
    return write_rows(path, [*counters, *axes, *names], rows)
