"""What the transport and continuity equations have in common."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import at_least_single, broadcast


class PDE(Protocol):
    """Moves an image (..., *shape), given the end `positions` (..., d, *shape) of the paths from its cell centres.

    Positions are pixel indices. The paths run from time 0 to 1 if `pushes_forward`, and otherwise from 1 to 0.
    """

    pushes_forward: bool

    def __call__(self, image: Tensor, positions: Tensor) -> Tensor: ...


def dimension_of(positions: Tensor, image: Tensor) -> int:
    for ndim in (3, 2):
        if positions.ndim > ndim and positions.shape[-ndim - 1 :] == (ndim, *image.shape[-ndim:]):
            return ndim
    raise ValueError(
        f"For an image (..., *shape) the positions must be (..., d, *shape) with d = 2 or 3, "
        f"but the image is {tuple(image.shape)} and the positions are {tuple(positions.shape)}."
    )


def over_batch(move: Callable[[Tensor, Tensor], Tensor], image: Tensor, positions: Tensor) -> Tensor:
    """Broadcast the leading axes, and call `move` with an image (B, C, *shape) and positions (B, d, *shape).

    Trailing batch axes that share their positions become channels, and so share the work.
    """
    ndim = dimension_of(positions, image)
    positions = at_least_single(positions)
    dtype = torch.promote_types(image.dtype, positions.dtype)
    shape, own = image.shape[-ndim:], positions.shape[: -ndim - 1]
    batch = broadcast(image.shape[:-ndim], own)
    outer = [1] * (len(batch) - len(own)) + list(own)
    while outer and outer[-1] == 1:
        outer.pop()
    count = math.prod(batch[: len(outer)])
    images = image.to(dtype).expand(*batch, *shape).reshape(count, -1, *shape)
    maps = positions.to(dtype).reshape(*outer, ndim, *shape).expand(*batch[: len(outer)], ndim, *shape)
    with full_precision(image.device):
        return move(images, maps.reshape(count, ndim, *shape)).reshape(*batch, *shape)
