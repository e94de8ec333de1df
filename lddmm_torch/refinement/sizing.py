"""Solve for the change of a large image on a coarser grid, where few views cannot show its finest detail anyway."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

ALWAYS_WHOLE, COARSE_VOXELS = 2**22, 2**20
CELLS_PER_VIEW = 6  # across the image; a sparse change is resolved about four times finer than by sampling theory


def working_shape(projector: Projector) -> tuple[int, ...]:
    shape = projector.image_shape
    if math.prod(shape) <= ALWAYS_WHOLE:
        return shape
    spacing = projector.pixel_size
    width = max(shape[-1] * spacing[-1], shape[-2] * spacing[-2])
    resolved = _with_cells(shape, spacing, width / (CELLS_PER_VIEW * projector.sinogram_shape[0]))
    return max(shrunk(shape, spacing, COARSE_VOXELS), resolved, key=math.prod)


def shrunk(shape: Sequence[int], spacing: Sequence[float], voxels: float) -> tuple[int, ...]:
    """A shape of at most so many voxels. The axes with the finest spacing give way first."""
    cell = min(spacing)
    while math.prod(_with_cells(shape, spacing, cell)) > max(voxels, 1):
        cell *= 1.05
    return _with_cells(shape, spacing, cell)


def coarser(
    projector: Projector, shape: Sequence[int], data: Tensor, weights: Tensor
) -> tuple[Projector, Tensor, Tensor]:
    """The projector for `shape`, with the weighted means of `data` over its bins and their weights."""
    small = projector.coarsen(shape)
    bins = small.sinogram_shape[1:]
    shares = resize(weights, bins)
    return small, resize(data * weights, bins) / shares.clamp(min=torch.finfo(data.dtype).tiny), shares


def enlarged(images: Tensor, shape: Sequence[int]) -> Tensor:
    """From (C, *small) to (C, *shape), by linear interpolation."""
    return functional.interpolate(images[None], tuple(shape), mode="bilinear" if len(shape) == 2 else "trilinear")[0]


def _with_cells(shape: Sequence[int], spacing: Sequence[float], cell: float) -> tuple[int, ...]:
    return tuple(max(1, min(size, round(size * step / cell))) for size, step in zip(shape, spacing, strict=True))
