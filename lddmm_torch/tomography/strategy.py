"""Choose how to compute a projection. All strategies give the same numbers, up to rounding."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.kernels import tuned_for_cpu
from lddmm_torch.memory import available_memory
from lddmm_torch.tomography.interpolation import Interpolation
from lddmm_torch.tomography.kernel import Kernel
from lddmm_torch.tomography.plain import Matrix, Sampled
from lddmm_torch.tomography.rays import Rays
from lddmm_torch.tomography.triton_plan import TritonPlan

_LARGEST_MATRIX = 1 << 25  # entries for each item; a larger one takes longer to build than a solve gains from it
_BYTES_PER_ENTRY = 64  # at the peak, while the entries are sorted
_LARGEST_INDEX = 2**31 - 1


class Plan(Protocol):
    """A projector for one dtype and device, on contiguous stacks with one leading axis, without autograd.

    If several items have their own views, they share a stack equally and in their order.
    """

    def forward(self, images: Tensor) -> Tensor: ...

    def adjoint(self, sinograms: Tensor) -> Tensor: ...


Builder = Callable[[torch.dtype, torch.device], Plan]


def choose_plan(rays: Rays, dtype: torch.dtype, device: torch.device, *, reused: bool = True) -> Plan:
    """A plan that is not `reused` serves only a product or two, so it must be quick to build."""
    if rays.slice_heights() is not None:
        return SliceBySlice(choose_plan(rays.from_above(), dtype, device, reused=reused), rays, dtype, device)
    if Kernel.handles(rays.image_shape, device):
        return Kernel(rays, dtype)
    if TritonPlan.handles(len(rays.image_shape), dtype, device):
        return TritonPlan(rays, device)
    return plain_plan(rays, dtype, device, reused=reused)


def plain_plan(rays: Rays, dtype: torch.dtype, device: torch.device, *, reused: bool = True) -> Plan:
    """The matrix while it pays off and fits the memory at hand, else the matrix-free strategy."""
    if reused and _suits_matrix(rays, device):
        return Matrix(rays, dtype, device)
    if rays.items > 1 and tuned_for_cpu(device):
        return ItemByItem([Sampled(rays.select(item), dtype, device) for item in range(rays.items)])
    return Sampled(rays, dtype, device)


def _suits_matrix(rays: Rays, device: torch.device) -> bool:
    entries = Matrix.entries_at_most(rays)
    return (
        device.type in ("cpu", "cuda")  # the others have no sparse products
        and entries <= _LARGEST_MATRIX * rays.items
        and max(entries, *Matrix.size_of(rays)) <= _LARGEST_INDEX
        and entries * _BYTES_PER_ENTRY <= available_memory(device) / 4
    )


class ItemByItem:
    """One plan for each item's part of a stack."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.plans = plans

    def forward(self, images: Tensor) -> Tensor:
        parts = zip(self.plans, images.chunk(len(self.plans)), strict=True)
        return torch.cat([plan.forward(part) for plan, part in parts])

    def adjoint(self, sinograms: Tensor) -> Tensor:
        parts = zip(self.plans, sinograms.chunk(len(self.plans)), strict=True)
        return torch.cat([plan.adjoint(part) for plan, part in parts])


class SliceBySlice:
    """3D parallel beam: a 2D plan for every slice, then interpolation from the slices to the detector rows."""

    def __init__(self, plan: Plan, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        heights, slices = np.asarray(rays.slice_heights()), rays.image_shape[0]
        self.plan, self.slices = plan, slices
        self.rows: Interpolation | None = None
        if len(heights) != slices or np.abs(heights - np.arange(slices)).max() > 1e-12:
            self.rows = Interpolation(heights, slices, -3, dtype, device)

    def forward(self, images: Tensor) -> Tensor:
        stack = self.plan.forward(images.flatten(0, 1)).unflatten(0, (-1, self.slices))
        if self.rows is not None:
            stack = self.rows.forward(stack)
        return stack.transpose(1, 2).contiguous()

    def adjoint(self, sinograms: Tensor) -> Tensor:
        stack = sinograms.transpose(1, 2)
        if self.rows is not None:
            stack = self.rows.adjoint(stack)
        return self.plan.adjoint(stack.flatten(0, 1).contiguous()).unflatten(0, (-1, self.slices))
