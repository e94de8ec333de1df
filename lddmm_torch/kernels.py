"""What code the CPU runs: the variable `LDDMM_KERNELS`, and the kernels that are built."""

import os
import warnings
from functools import cache

import torch

MODES = ("", "off", "device")


def kernel_mode() -> str:
    """Empty for the compiled kernels, "off" for plain PyTorch, or "device" for exactly the code that a GPU runs."""
    mode = os.environ.get("LDDMM_KERNELS", "").strip().lower()
    if mode not in MODES:
        raise ValueError(f"LDDMM_KERNELS must be off, device or unset, not {mode!r}.")
    return mode


def wants_kernels() -> bool:
    return not kernel_mode()


def tuned_for_cpu(device: torch.device) -> bool:
    """Whether work on `device` is cut to suit a CPU's cache, and not to spare a GPU's launches."""
    return device.type == "cpu" and kernel_mode() != "device"


class MissingKernelWarning(UserWarning):
    """A compiled kernel would be used, but is not there. The results are the same, and come more slowly."""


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
