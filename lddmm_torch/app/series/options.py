"""The options of a series."""

from dataclasses import dataclass
from typing import Any


@dataclass
class SeriesConfig:
    """`name` says how the frames are stored; without it a run is no series."""

    name: str | None = None
    views_per_frame: Any = None
    times: Any = None
    times_key: str | None = None
    signal: Any = None
    signal_key: str | None = None
    image_time: float | None = None
    every: int | None = None
    motion: str | None = None
    frames: int | None = None
