"""The variable `LDDMM_KERNELS`, which says what code the CPU runs."""

import os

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
