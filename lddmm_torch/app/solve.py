"""One timed solve that Ctrl-C stops without loss."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import torch

import lddmm_torch as lt
from lddmm_torch.app.checkpoints import Checkpoints
from lddmm_torch.app.progress import ProgressDisplay
from lddmm_torch.app.schema import Config
from lddmm_torch.app.settings import choose_device, choose_dtype, model_arguments
from lddmm_torch.app.sizing import choose_extras
from lddmm_torch.io import Case


@dataclass(frozen=True)
class Solution:
    """A result, its projector, and the seconds for building that and solving: no files, and no display."""

    result: lt.Result
    projector: lt.Projector
    seconds: float
    resumed: bool


def as_tensor(array: np.ndarray, config: Config) -> torch.Tensor:
    return torch.tensor(
        np.ascontiguousarray(array), dtype=choose_dtype(config.dtype), device=choose_device(config.device)
    )


def as_array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


@contextmanager
def _ctrl_c() -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C sets; a second one acts as usual."""
    pressed = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield pressed
        return

    def handle(_number: int, _frame: FrameType | None) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, handle)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)


class Watch:
    """The callback of a solve, which saves its checkpoints and shows its progress, and its clock."""

    def __init__(self, checkpoints: Checkpoints | None, display: ProgressDisplay, pressed: threading.Event) -> None:
        self._checkpoints, self._display, self._pressed = checkpoints, display, pressed
        self._start = time.perf_counter()

    def __call__(self, progress: lt.Progress) -> bool:
        paused = time.perf_counter()
        if self._checkpoints and progress.checkpoint is not None:
            self._checkpoints.save(progress.checkpoint)
        self._display.update(progress)
        self._start += time.perf_counter() - paused
        return self._pressed.is_set()

    def seconds(self, device: torch.device) -> float:
        """Since the start, without the time spent in this callback."""
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter() - self._start


@contextmanager
def watching(checkpoints: Checkpoints | None, refine: bool) -> Iterator[Watch]:
    """Progress is shown only with `checkpoints`."""
    with _ctrl_c() as pressed, closing(ProgressDisplay(checkpoints is not None, refine)) as display:
        yield Watch(checkpoints, display, pressed)


def projector_of(config: Config, case: Case) -> lt.Projector:
    return lt.Projector(case.geometry, case.template.shape, case.pixel_size, config.projector.name, case.isocenter)


def solve(
    config: Config, case: Case, checkpoints: Checkpoints | None = None, parts: np.ndarray | None = None
) -> Solution:
    """Reconstruct `case` without its target. With `checkpoints` the solve also shows its progress."""
    refine = choose_extras(config, case.template.shape).refine
    arguments: dict[str, Any] = {**model_arguments(config, case.template.shape), "refine": refine, "parts": parts}
    template, sinogram = as_tensor(case.template, config), as_tensor(case.sinogram, config)
    weights = None if case.weights is None else as_tensor(case.weights, config)
    initial: lt.Checkpoint | lt.Result | None = checkpoints.load(lt.Checkpoint) if checkpoints else None
    if initial is None and config.initial is not None:
        initial = lt.Result.load(config.initial)
    with watching(checkpoints, refine) as watch:
        projector = projector_of(config, case)
        result = lt.reconstruct(
            template, sinogram, projector, data_weights=weights, initial=initial, callback=watch, **arguments
        )
        return Solution(result, projector, watch.seconds(template.device), isinstance(initial, lt.Checkpoint))
