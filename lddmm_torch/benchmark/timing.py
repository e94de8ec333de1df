"""Wall-clock times."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")


def timed(run: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    outcome = run()
    return time.perf_counter() - start, outcome


def least_seconds(run: Callable[[], object], repeats: int) -> float:
    return min(timed(run)[0] for _ in range(repeats))


def in_turns(runs: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The median seconds of each run. They take turns, so that a machine whose speed drifts treats them alike."""
    table = [[timed(run)[0] for run in runs] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*table, strict=True)]
