"""The fits work on coarse grids: passing views and images to those, and back."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector


def shape_within(projector: Projector, side: int) -> tuple[int, ...]:
    """A shape for the projector's box with about square pixels, and at most `side` of them along any axis."""
    lengths = [count * size for count, size in zip(projector.image_shape, projector.pixel_size, strict=True)]
    wanted = (math.ceil(side * length / max(lengths) - 1e-6) for length in lengths)
    return tuple(map(min, projector.image_shape, wanted))


def bin_views(views: Tensor, weights: Tensor | None, bins: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The weighted means of `views` over fewer `bins`, and the mean weights."""
    if weights is None:
        means = resize(views, bins)
        return means, torch.ones_like(means)
    total = resize(weights, bins)
    return resize(views * weights, bins) / total.clamp(min=torch.finfo(total.dtype).tiny), total


def on_bins(views: Tensor, bins: Sequence[int]) -> Tensor:
    """Interpolate (views, *bins) to other bins on the same detector."""
    return interpolate(views[:, None], tuple(bins), mode="bilinear" if len(bins) == 2 else "linear")[:, 0]
