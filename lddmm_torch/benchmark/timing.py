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


def in_turns(runs: Sequence[Callable[[], object]], rounds: int, seconds: float) -> list[float]:
    """The median time of each run, over `rounds` or as many as end within about `seconds`.

    The runs take turns, so that a machine whose speed drifts treats them alike.
    """
    table: list[list[float]] = []
    while not table or (len(table) < rounds and sum(map(sum, table)) + sum(table[-1]) < seconds):
        table.append([timed(run)[0] for run in runs])
    return [statistics.median(times) for times in zip(*table, strict=True)]
