"""Wall-clock times, and the peak of memory."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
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


def peak_gb() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e9
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
