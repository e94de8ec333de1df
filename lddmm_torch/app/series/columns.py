"""The numbers that go with a series: times, a signal and angles, for each frame or for each view."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.app.data_options import DataConfig
from lddmm_torch.app.scans import read_angles
from lddmm_torch.io.clock import read_clock
from lddmm_torch.io.files import existing, listing, suffix_of
from lddmm_torch.io.formats import CONTAINER_SUFFIXES
from lddmm_torch.io.tables import SPREADSHEET_SUFFIXES, open_table
from lddmm_torch.io.text import Table, is_numbering

_TIME = re.compile(r"(t|times?|timestamps?|elapsed|seconds?|minutes?|hours?)([\W_].*)?")
_COUNTER = re.compile(r"(frames?|views?|index|images?|n[or]\.?|)")


def _times_from_file(path: Path, key: str | None) -> np.ndarray:
    """The column of numbers that is headed as the time, else the clock times, else the only column there is."""
    is_text = path.is_file() and suffix_of(path) not in (*CONTAINER_SUFFIXES, *SPREADSHEET_SUFFIXES)
    clock = read_clock(path) if is_text else None
    try:
        table = open_table(path, key, one_column=True)
    except ValueError:
        if clock is None:
            raise
        table = Table(np.zeros((0, 0)))
    timed = [name for name in table.names if _TIME.fullmatch(name)]
    if clock is not None and not (key.lower() in table.names if key else timed):
        return clock[:, None]
    if key is None and len(timed) == 1:
        return _columns(path, table, timed[0], "times")
    if key is None and (table.texts or len(table.names) > 1):
        names = listing([*table.names, *table.text_names]) or "there is no header"
        raise ValueError(f"Which column of {path} holds the times? Head it `time`, or set series.times_key: {names}")
    return _columns(path, table, key, "times")


def _columns(path: Path, table: Table, key: str | None, option: str) -> np.ndarray:
    """(rows, columns): the column that `key` names, or else those that neither time nor count the rows."""
    values, names = table.values, table.names
    if key is not None and suffix_of(path) not in CONTAINER_SUFFIXES:
        if key.lower() not in names:
            raise ValueError(f"{path} has no column {key!r}; set series.{option}_key to one of: {listing(names)}")
        return values[:, [names.index(key.lower())]]
    if names:
        others = [index for index, name in enumerate(names) if not (_TIME.fullmatch(name) or _COUNTER.fullmatch(name))]
        if len(others) != 1:
            raise ValueError(f"Which column of {path} holds the {option}? Set series.{option}_key: {listing(names)}")
        return values[:, others]
    if 1 in values.shape:
        return values.reshape(-1, 1)
    return values[:, 1:] if is_numbering(values[:, 0]) else values


def _numbers(value: Any, key: str | None, option: str) -> np.ndarray:
    """(rows, columns), from a list, from "first:last:count" or from a file."""
    is_range = isinstance(value, str) and value.count(":") == 2
    if isinstance(value, str) and not is_range:
        path = existing(value)
        if option == "times":
            return _times_from_file(path, key)
        return _columns(path, open_table(path, key, one_column=True), key, option)
    try:
        if is_range:
            first, last, count = value.split(":")
            value = np.linspace(float(first), float(last), int(count))
        numbers = np.array(value, dtype=float, ndmin=1)
        return numbers.reshape(len(numbers), -1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"series.{option}={value} is no list of numbers, first:last:count or file name.") from error


def for_each_frame(value: Any, key: str | None, option: str, counts: Sequence[int]) -> np.ndarray:
    """(frames, columns) of `series.<option>`, for frames with `counts` views. A frame takes the mean of its views'."""
    numbers = _numbers(value, key, option)
    if option == "times" and numbers.shape[1] > 1:
        raise ValueError(f"series.times has {numbers.shape[1]} columns; keep one, or head it `time`.")
    if len(numbers) == len(counts):
        return numbers
    if len(numbers) == sum(counts) and min(counts) > 0:
        return frame_means(numbers, counts)
    each_view = f", or one for each of the {sum(counts)} views" if min(counts) > 0 and max(counts) > 1 else ""
    raise ValueError(
        f"series.{option} has {len(numbers)} values; give one for each of the {len(counts)} frames{each_view}."
    )


def frame_means(numbers: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    return np.array([part.mean(0) for part in np.split(numbers, np.cumsum(counts)[:-1])])


def _angle_table(data: DataConfig) -> np.ndarray | None:
    """`data.angles` in degrees: one list, or (frames, views)."""
    try:
        return read_angles(data)
    except ValueError:
        if not (isinstance(data.angles, str) and Path(data.angles).is_file()):
            raise
        table = open_table(Path(data.angles), data.angles_key)
        if 1 in table.values.shape or any(map(_TIME.fullmatch, table.names)):
            raise
    values = table.values[:, 1:] if table.names and _COUNTER.fullmatch(table.names[0]) else table.values
    in_radians = data.angles_unit == "rad" if data.angles_unit else re.search(r"(\b|_)rad(ians?)?\b", table.title)
    return np.rad2deg(values) if in_radians else values


def angles_of_frames(data: DataConfig, counts: Sequence[int], stored: np.ndarray | None = None) -> list[Any]:
    """Each frame's angles in degrees, from `data.angles` or else the `stored` ones; all None if there are neither.

    They may be one list that all frames share, a row for each frame, or the angles of all views in turn.
    """
    angles = stored if data.angles is None else _angle_table(data)
    if angles is None:
        return [None] * len(counts)
    sizes = set(counts) - {0}
    if angles.ndim == 1 and len(angles) == sum(counts):
        return np.split(angles, np.cumsum(counts)[:-1])
    if angles.shape[:-1] in ((), (len(counts),)) and sizes == {angles.shape[-1]}:
        return list(np.broadcast_to(angles, (len(counts), angles.shape[-1])))
    found = f"{len(angles)} angles" if angles.ndim == 1 else f"{len(angles)} rows of {angles.shape[1]} angles"
    views = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
    forms = f"{views} that all frames share, {len(counts)} rows of {views}, or " if len(sizes) == 1 else ""
    cure = f"set data.angles to {forms}all {sum(counts)} in turn"
    raise ValueError(f"There are {found} for {len(counts)} frames of {views} views; {cure}.")
