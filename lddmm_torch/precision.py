"""Keeping single precision whole, whatever the training code around has switched on."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch

_REDUCED = ("tf32", "bf16")


class _ExactProducts:
    """Switches TF32 and bfloat16 matrix products off. That is global, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self._restore = self._restore or _switch_off()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._restore is not None:
                self._restore()
                self._restore = None


def _switch_off() -> Callable[[], None] | None:
    """The function that switches the reduced precision on again, if it was on."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    if not any(precision in _REDUCED for precision in before):
        return None
    # PyTorch has an older setting too, and raises an error wherever the two disagree.
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        older = "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision

    return restore


_exact_products = _ExactProducts()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32: with 11 bits, a position in a large image is off by a quarter of a pixel."""
    casting = device.type != "meta" and torch.is_autocast_enabled(device.type)
    exact = nullcontext() if torch.compiler.is_compiling() else _exact_products
    with exact, torch.autocast(device.type, enabled=False) if casting else nullcontext():
        yield


@contextmanager
def solver_mode(device: torch.device) -> Iterator[None]:
    """No graph is recorded, but autograd stays at hand for the solver's own derivatives."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield
