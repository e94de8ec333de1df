"""Showing a solve's progress: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator

import lddmm_torch as lt

_SECONDS_BETWEEN_LINES = 10.0


def _describe(step: lt.Step) -> str:
    return f"{'x'.join(map(str, step.shape))}, weight {step.weight:.3g}, misfit {step.misfit:.2%}"


def counting(indices: range, what: str) -> Iterator[int]:
    """Yield the indices, and print how far they are whenever a while has passed."""
    last_line = time.monotonic()
    for index in indices:
        if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            print(f"{what} {index + 1}/{len(indices)}", flush=True)
            last_line = time.monotonic()
        yield index


class ProgressDisplay:
    """The bar counts levels, since the number of steps is not known beforehand."""

    def __init__(self, shown: bool, refine: bool) -> None:
        self._shown, self._refine = shown, refine
        self._steps = 0
        self._last_step: lt.Step | None = None
        self._last_line = time.monotonic()
        self._bar = None
        if shown and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(leave=False, bar_format="{bar:20} {elapsed} {desc}")

    def update(self, progress: lt.Progress) -> None:
        if not self._shown:
            return
        step, level_ended = progress.step, progress.checkpoint is not None
        self._steps += step != self._last_step  # the end of a level repeats its last step
        self._last_step = step
        text = f"level {step.level + 1}/{progress.levels}, step {self._steps}: {_describe(step)}"
        if self._refine and level_ended and step.level + 1 == progress.levels:
            text += "; refining"
        if self._bar is not None:
            self._bar.total, self._bar.n = progress.levels, step.level + level_ended
            self._bar.set_description_str(text)
        elif level_ended or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            print(text, flush=True)
            self._last_line = time.monotonic()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
