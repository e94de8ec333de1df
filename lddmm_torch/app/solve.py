"""One timed solve that Ctrl-C stops without loss."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from types import FrameType

import numpy as np
import torch

import lddmm_torch as lt
from lddmm_torch.app.checkpoints import Checkpoints
from lddmm_torch.app.progress import ProgressDisplay
from lddmm_torch.app.schema import Config
from lddmm_torch.app.settings import choose_device, choose_dtype, model_arguments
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


def solve(config: Config, case: Case, checkpoints: Checkpoints | None = None) -> Solution:
    """Reconstruct `case` without its target. With `checkpoints` the solve also shows its progress."""
    arguments = model_arguments(config, case.template.shape)
    template, sinogram = as_tensor(case.template, config), as_tensor(case.sinogram, config)
    weights = None if case.weights is None else as_tensor(case.weights, config)
    initial: lt.Checkpoint | lt.Result | None = checkpoints.load() if checkpoints else None
    if initial is None and config.initial is not None:
        initial = lt.Result.load(config.initial)
    paused = 0.0

    with _ctrl_c() as pressed, closing(ProgressDisplay(shown=checkpoints is not None)) as display:

        def callback(progress: lt.Progress) -> bool:
            nonlocal paused
            paused -= time.perf_counter()
            if checkpoints and progress.checkpoint is not None:
                checkpoints.save(progress.checkpoint)
            display.update(progress)
            paused += time.perf_counter()
            return pressed.is_set()

        start = time.perf_counter()
        projector = lt.Projector(case.geometry, case.template.shape, case.pixel_size, backend=config.projector.name)
        result = lt.reconstruct(
            template, sinogram, projector, data_weights=weights, initial=initial, callback=callback, **arguments
        )
        if template.device.type != "cpu":
            torch.accelerator.synchronize(template.device)
        seconds = time.perf_counter() - start - paused
    return Solution(result, projector, seconds, resumed=isinstance(initial, lt.Checkpoint))
