"""Which kernels a solve runs on."""

import torch

from lddmm_torch.kernels import kernel_mode, wants_kernels
from lddmm_torch.motion.compiled import library
from lddmm_torch.tomography import kernel


def describe_kernels(device: torch.device) -> dict[str, str]:
    """What computes the projector and the warp for tensors on `device`, such as "compiled, 32-byte vectors"."""
    if device.type != "cpu" or not wants_kernels():
        reason = device.type if device.type != "cpu" else f"LDDMM_KERNELS={kernel_mode()}"
        return dict.fromkeys(("projector", "warp"), f"plain: {reason}")
    loaded = {"projector": kernel.load_library(), "warp": library.load_library()}
    return {
        name: "plain: not built" if found is None else f"compiled, {found.vector_bytes()}-byte vectors"
        for name, found in loaded.items()
    }
