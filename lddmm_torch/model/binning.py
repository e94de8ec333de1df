"""Passing views and images to coarse grids, and back."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lddmm_torch.deformation.interpolation import lagrange_matrix
from lddmm_torch.separable import apply_per_axis, resize
from lddmm_torch.tomography import Projector


def shape_within(projector: Projector, side: int) -> tuple[int, ...]:
    """A shape for the projector's box with about square pixels, and at most `side` of them along any axis."""
    lengths = [count * size for count, size in zip(projector.image_shape, projector.pixel_size, strict=True)]
    wanted = (math.ceil(side * length / max(lengths) - 1e-6) for length in lengths)
    return tuple(map(min, projector.image_shape, wanted))


def binned(data: Tensor, weights: Tensor | None, bins: Sequence[int]) -> tuple[Tensor, Tensor | None]:
    """The weighted means of the data over fewer `bins`, and the means of the weights."""
    if weights is None:
        return resize(data, bins), None
    means = resize(weights, bins)
    return resize(data * weights, bins) / means.clamp(min=torch.finfo(data.dtype).tiny), means


def on_bins(views: Tensor, bins: Sequence[int]) -> Tensor:
    """Interpolate the last axes linearly to other `bins` on the same detector."""
    matrices: list[Tensor | None] = []
    for new, old in zip(bins, views.shape[-len(bins) :], strict=True):
        centers = (torch.arange(new, dtype=views.dtype, device=views.device) + 0.5) * (old / new) - 0.5
        matrices.append(None if new == old else lagrange_matrix(centers.clamp(0, old - 1), old, 1))
    return apply_per_axis(matrices, views)
