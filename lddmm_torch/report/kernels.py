"""Which kernels a solve runs on."""

import torch

from lddmm_torch.kernels import library
from lddmm_torch.kernels.choice import Engine, engine_for, failures, kernel_mode
from lddmm_torch.tomography import kernel


def describe_kernels(device: torch.device) -> dict[str, str]:
    """What computes the projector and the warp for tensors on `device`, such as "compiled, 32-byte vectors"."""
    if engine_for(device) is not Engine.COMPILED:
        return dict.fromkeys(("projector", "warp"), _without_compiled(torch.empty(0, device=device).device))
    loaded = {"projector": kernel.load_library(), "warp": library.load_library()}
    return {
        name: "plain: not built" if found is None else f"compiled, {found.vector_bytes()}-byte vectors"
        for name, found in loaded.items()
    }


def _without_compiled(device: torch.device) -> str:
    if engine_for(device) is Engine.TRITON:
        return "triton"
    if device in failures:
        return f"plain: Triton failed ({failures[device]})"
    return f"plain: LDDMM_KERNELS={kernel_mode()}" if kernel_mode() else f"plain: {device.type}"
