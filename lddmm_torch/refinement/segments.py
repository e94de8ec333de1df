"""Cut a long series into runs of frames that share one change."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np


def segments(misfits: Sequence[float], most: int) -> list[slice]:
    """At most so many runs: cut first where the frames' misfit jumps, as at a crack, and then evenly.

    A frame without views has a misfit of NaN.
    """
    count = len(misfits)
    if count <= most:
        return [slice(frame, frame + 1) for frame in range(count)]
    logs = np.log(np.array(misfits).clip(np.finfo(np.float32).tiny))
    known = np.flatnonzero(np.isfinite(logs))
    logs = np.interp(np.arange(count), known, logs[known]) if len(known) else np.zeros(count)
    sums = np.cumsum(np.pad(np.stack([logs, np.linspace(0, 1, count)], 1), ((1, 0), (0, 0))), 0)

    def best_cut(first: int, last: int) -> tuple[float, int]:
        """By how much one cut can lower the sum of squares about the runs' means, and where."""
        cuts = np.arange(first + 1, last)
        left, right = (cuts - first)[:, None], (last - cuts)[:, None]
        jumps = (sums[cuts] - sums[first]) / left - (sums[last] - sums[cuts]) / right
        gains = (jumps**2 * left * right / (last - first)).sum(1)
        return (gains.max(), int(cuts[gains.argmax()])) if len(cuts) else (-1.0, first)

    ends = [0, count]
    while len(ends) <= most:
        ends = sorted([*ends, max(best_cut(first, last) for first, last in pairwise(ends))[1]])
    return [slice(first, last) for first, last in pairwise(ends)]
