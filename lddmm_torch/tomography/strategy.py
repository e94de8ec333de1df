"""Choose how to compute a projection. All strategies give the same numbers, up to rounding."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.kernels import wants_kernels
from lddmm_torch.memory import available_memory
from lddmm_torch.tomography.kernel import Kernel
from lddmm_torch.tomography.plain import Matrix, Sampled
from lddmm_torch.tomography.rays import Rays

_LARGEST_MATRIX = 1 << 25  # entries; a larger one takes longer to build than a solve gains from it
_BYTES_PER_ENTRY = 64  # at the peak, while the entries are sorted


class Plan(Protocol):
    """A projector for one dtype and device, on contiguous stacks with one leading axis, without autograd."""

    def forward(self, images: Tensor) -> Tensor: ...

    def adjoint(self, sinograms: Tensor) -> Tensor: ...


def choose_plan(rays: Rays, dtype: torch.dtype, device: torch.device) -> Plan:
    if rays.slice_heights() is not None:
        return SliceBySlice(choose_plan(rays.from_above(), dtype, device), rays, dtype, device)
    if device.type == "cpu" and wants_kernels() and Kernel.handles(rays):
        return Kernel(rays, dtype)
    return plain_plan(rays, dtype, device)


def plain_plan(rays: Rays, dtype: torch.dtype, device: torch.device) -> Plan:
    """The matrix while it pays off and fits the memory at hand, else the matrix-free strategy."""
    entries = Matrix.entries_at_most(rays)
    has_sparse = device.type in ("cpu", "cuda")
    if has_sparse and entries <= _LARGEST_MATRIX and entries * _BYTES_PER_ENTRY <= available_memory(device) / 4:
        return Matrix(rays, dtype, device)
    return Sampled(rays, dtype, device)


class SliceBySlice:
    """3D parallel beam: a 2D plan for every slice, then interpolation from the slices to the detector rows."""

    def __init__(self, plan: Plan, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        heights, slices = np.asarray(rays.slice_heights()), rays.image_shape[0]
        self.plan, self.slices = plan, slices
        self.rows: Tensor | None = None
        if len(heights) != slices or np.abs(heights - np.arange(slices)).max() > 1e-12:
            weights = np.maximum(0, 1 - np.abs(heights[:, None] - np.arange(slices)))
            self.rows = torch.as_tensor(weights, dtype=dtype, device=device)

    def forward(self, images: Tensor) -> Tensor:
        stack = self.plan.forward(images.flatten(0, 1)).unflatten(0, (-1, self.slices))
        if self.rows is not None:
            stack = (self.rows @ stack.flatten(2)).unflatten(2, stack.shape[2:])
        return stack.transpose(1, 2).contiguous()

    def adjoint(self, sinograms: Tensor) -> Tensor:
        stack = sinograms.transpose(1, 2)
        if self.rows is not None:
            stack = (self.rows.T @ stack.flatten(2)).unflatten(2, stack.shape[2:])
        return self.plan.adjoint(stack.flatten(0, 1).contiguous()).unflatten(0, (-1, self.slices))
