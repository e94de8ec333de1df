"""Which code a device runs: the compiled CPU kernels, the Triton kernels, or plain PyTorch."""

import os
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from lddmm_torch.precision import full_precision

MODES = ("", "off", "device", "triton")

# From a tiny tensor of the dtype and device in question, and any settings, to pairs of results: Triton's and plain.
Trial = Callable[..., Sequence[tuple[Tensor, Tensor]]]

failures: dict[torch.device, str] = {}  # why a device does without Triton


class Engine(StrEnum):
    COMPILED = "compiled"
    TRITON = "triton"
    PLAIN = "plain"


class MissingKernelWarning(UserWarning):
    """A compiled kernel would be used, but is not there. The results are the same, and come more slowly."""


class FailedKernelWarning(UserWarning):
    """A Triton kernel did not run on a device, or gave wrong numbers. Plain PyTorch takes over there."""


def kernel_mode() -> str:
    mode = os.environ.get("LDDMM_KERNELS", "").strip().lower()
    if mode not in MODES:
        raise ValueError(f"LDDMM_KERNELS must be {', '.join(MODES[1:])} or unset, not {mode!r}.")
    return mode


def tuned_for_cpu(device: torch.device) -> bool:
    """Whether work on `device` is cut to suit a CPU's cache, and not to spare a GPU's launches."""
    return device.type == "cpu" and kernel_mode() in ("", "off")


def engine_for(device: torch.device) -> Engine:
    """The kernels that `device` is to use wherever they apply."""
    mode = kernel_mode()
    if not mode and device.type == "cpu":
        return Engine.COMPILED
    if mode == "triton" and device.type != "meta":
        _require_triton(device)
    elif mode or device.type != "cuda" or not has_triton():
        return Engine.PLAIN
    # The kernels add atomically, in no fixed order.
    return Engine.PLAIN if device in failures or torch.are_deterministic_algorithms_enabled() else Engine.TRITON


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def _require_triton(device: torch.device) -> None:
    if not has_triton():
        raise ImportError("LDDMM_KERNELS=triton needs Triton: pip install triton, or unset the variable.")
    if device.type == "cpu":
        from triton import knobs

        if not knobs.runtime.interpret:
            raise ValueError("On the CPU, LDDMM_KERNELS=triton needs TRITON_INTERPRET=1: set that, or use a GPU.")


def uses_triton(trial: Trial, dtype: torch.dtype, device: torch.device, *settings: Hashable) -> bool:
    """Whether Triton is to do the work that `trial` tries. The trial runs once for each set of arguments."""
    return engine_for(device) is Engine.TRITON and _passes(trial, dtype, device, settings)


@cache
def _passes(trial: Trial, dtype: torch.dtype, device: torch.device, settings: tuple[Hashable, ...]) -> bool:
    def error() -> float:
        # The caller may be a backward pass, which occupies autograd's thread for this device.
        with torch.autograd.set_multithreading_enabled(False), full_precision(device):
            pairs = trial(torch.empty((), dtype=dtype, device=device), *settings)
            return float(torch.stack([(ours - plain).norm() / plain.norm() for ours, plain in pairs]).detach().max())

    try:
        with ThreadPoolExecutor(1) as pool:  # a new thread has none of the caller's modes and hooks
            if (found := pool.submit(error).result()) < torch.finfo(dtype).eps ** 0.5:
                return True
        failures[device] = f"its result is off by {found:.1e}"
    except torch.OutOfMemoryError:
        raise
    except Exception as fault:  # a compiler or a driver may raise anything
        failures[device] = f"{type(fault).__name__}: {str(fault).strip().rpartition(chr(10))[2]}"
    warnings.warn(
        f"A Triton kernel of lddmm_torch failed its check on {device} ({failures[device]}), so plain PyTorch takes "
        "over, which is slower. Install the Triton release that your PyTorch asks for, and a C compiler. "
        "LDDMM_KERNELS=off runs without the kernels, and without this warning.",
        FailedKernelWarning,
        stacklevel=2,
    )
    return False


def trial_values(like: Tensor, *shapes: Sequence[int]) -> list[Tensor]:
    """The same numbers between 0 and 1 on every device, without touching the global generator."""
    generator = torch.Generator("cpu").manual_seed(0)
    return [torch.rand(tuple(shape), generator=generator, device="cpu").to(like) for shape in shapes]


@cache
def warn_of_missing_kernels() -> None:
    """Once in a process, whichever kernel is missed first."""
    warnings.warn(
        "The compiled CPU kernels of lddmm_torch are missing or out of date, so solves take several times as long. "
        "Install a wheel for this system, or install GCC or Clang with C++ and then reinstall lddmm_torch "
        "(pip install -v shows why a build fails). LDDMM_KERNELS=off runs without them, and without this warning.",
        MissingKernelWarning,
        stacklevel=2,
    )
