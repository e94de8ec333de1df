"""Linear maps that act on each axis of an array alone."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tensors import constant, from_host


def apply_per_axis(matrices: Sequence[Tensor | None], array: Tensor) -> Tensor:
    """Multiply the last `len(matrices)` axes by one (new, old) matrix each; `None` leaves an axis as it is."""
    for axis in range(-1, -len(matrices) - 1, -1):
        matrix = matrices[axis]
        if matrix is None:
            continue
        if axis == -1:
            array = array @ matrix.T
        else:
            before, after = array.shape[:axis], array.shape[axis + 1 :]
            flat = array.reshape(math.prod(before), array.shape[axis], math.prod(after))
            array = torch.bmm(matrix.expand(len(flat), -1, -1), flat).view(*before, len(matrix), *after)
    return array


def resize(array: Tensor, shape: Sequence[int]) -> Tensor:
    """Average the last axes over the cells of another grid that covers the same box."""
    sizes = zip(shape, array.shape[-len(shape) :], strict=True)
    return apply_per_axis([None if new == old else _overlap(new, old, array) for new, old in sizes], array)


def blur(array: Tensor, widths: Sequence[float]) -> Tensor:
    """By a Gaussian with these deviations in pixels along the last axes."""
    sizes = zip(array.shape[-len(widths) :], widths, strict=True)
    return apply_per_axis([_gaussian(size, width, array) for size, width in sizes], array)


@constant
def _gaussian(size: int, width: float, like: Tensor) -> Tensor:
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    exponent = ((index[:, None] - index) / width).square() / 2
    return (-exponent).softmax(1) * (exponent < 12)


@constant
def _overlap(new: int, old: int, like: Tensor) -> Tensor:
    edges = torch.arange(new + 1, dtype=like.dtype, device=like.device) * (old / new)
    covered = (edges[:, None] - torch.arange(old, dtype=like.dtype, device=like.device)).clamp(0, 1)
    return covered.diff(dim=0) * (new / old)


@constant
def cosines(size: int, count: int, like: Tensor) -> Tensor:
    """The first `count` vectors of the orthonormal cosine basis on `size` cells, as columns."""
    modes = np.arange(count)
    waves = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, modes))
    return from_host(waves * np.sqrt(np.where(modes, 2, 1) / size), like)
