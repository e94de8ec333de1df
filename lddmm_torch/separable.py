"""Linear maps that act on each axis of an array alone."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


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

    def overlap(new: int, old: int) -> Tensor:
        edges = torch.arange(new + 1, dtype=array.dtype, device=array.device) * (old / new)
        covered = (edges[:, None] - torch.arange(old, dtype=array.dtype, device=array.device)).clamp(0, 1)
        return covered.diff(dim=0) * (new / old)

    sizes = list(zip(shape, array.shape[-len(shape) :], strict=True))
    matrices = {(new, old): overlap(new, old) for new, old in dict.fromkeys(sizes) if new != old}
    return apply_per_axis([matrices.get(pair) for pair in sizes], array)
