"""Multilinear reads of an array, differentiable to any order and in both modes on every supported PyTorch."""

import itertools
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import grid_sample

from lddmm_torch.tensors import column

HAS_DOUBLE_BACKWARD = torch.__version__ >= "2.13"  # of grid_sample
_PADDING_MODES = "zeros", "border"  # in the order of ATen's numbers for them


def sample_linear(array: Tensor, points: Tensor, outside: str) -> Tensor:
    """Read `array` (B, C, *cells) at `points` (B, d, N), where -1 and 1 are the faces of its box; gives (B, C, N).

    `outside` is "zeros" or "border".
    """
    if forward_ad._current_level >= 0:  # neither grid_sample nor its backward has a forward-mode derivative
        return _sample_by_gathering(array, points, outside)
    if not HAS_DOUBLE_BACKWARD and torch.is_grad_enabled():
        if torch._C._are_functorch_transforms_active():
            return _sample_by_gathering(array, points, outside)
        if array.requires_grad or points.requires_grad:
            return _TwiceDifferentiable.apply(array, points, outside)
    return _sample_by_grid(array, points, outside)


def _reversed(array: Tensor) -> Tensor:
    """grid_sample takes the last axis first. Reversing the array's axes is free, unlike reversing the points."""
    return array.permute(0, 1, *range(array.ndim - 1, 1, -1))


def _as_grid(points: Tensor) -> Tensor:
    return points.transpose(1, 2)[(slice(None), *[None] * (points.shape[1] - 1))]


def _sample_by_grid(array: Tensor, points: Tensor, outside: str) -> Tensor:
    return grid_sample(_reversed(array), _as_grid(points), padding_mode=outside, align_corners=False).flatten(2)


def _sample_by_gathering(array: Tensor, points: Tensor, outside: str) -> Tensor:
    shape = array.shape[2:]
    sizes = column(shape, points)
    index = ((points + 1) * sizes - 1) / 2
    if outside == "border":
        index = torch.minimum(index.clamp(min=0), sizes - 1)
    below = index.detach().floor()
    fraction = index - below
    flat = array.flatten(2)
    terms = []
    for corner in itertools.product((0, 1), repeat=len(shape)):
        weight, address = torch.ones_like(index[:, 0]), torch.zeros_like(index[:, 0], dtype=torch.long)
        for axis, (upper, size) in enumerate(zip(corner, shape, strict=True)):
            cell = below[:, axis].long() + upper
            weight = weight * (fraction[:, axis] if upper else 1 - fraction[:, axis]) * ((cell >= 0) & (cell < size))
            address = address * size + cell.clamp(0, size - 1)
        terms.append(weight[:, None] * flat.gather(2, address[:, None].expand(-1, flat.shape[1], -1)))
    return torch.stack(terms).sum(0)


class _TwiceDifferentiable(torch.autograd.Function):
    """grid_sample with its own fast backward, unless that will be differentiated in turn."""

    @staticmethod
    def forward(ctx: Any, array: Tensor, points: Tensor, outside: str) -> Tensor:
        ctx.save_for_backward(array, points)
        ctx.outside = outside
        # Autograd forbids in-place changes to a view that a custom function returns; `detach` hides that it is one.
        return _sample_by_grid(array, points, outside).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        array, points = ctx.saved_tensors
        if torch.is_grad_enabled():
            pull_back = torch.func.vjp(partial(_sample_by_gathering, outside=ctx.outside), array, points)[1]
            by_array, by_points = pull_back(gradient)
            return by_array, by_points, None
        grid = _as_grid(points)
        backward = getattr(torch.ops.aten, f"grid_sampler_{points.shape[1]}d_backward")
        by_array, by_grid = backward(
            gradient.reshape(*gradient.shape[:2], *grid.shape[1:-1]),
            *(_reversed(array), grid, 0, _PADDING_MODES.index(ctx.outside), False, ctx.needs_input_grad[:2]),
        )
        by_points = by_grid.reshape(points.mT.shape).mT if ctx.needs_input_grad[1] else None
        return _reversed(by_array) if ctx.needs_input_grad[0] else None, by_points, None
