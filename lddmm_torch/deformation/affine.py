"""Affine maps as exponentials, which are always invertible and never mirror."""

import torch
from torch import Tensor

TAYLOR_ORDER, SQUARINGS = 9, 4


def affine_matrix(generator: Tensor) -> Tensor:
    """The map [M | b] (..., d, d + 1) that the linear velocity `generator` [A | a] makes in unit time.

    This is scaling and squaring on exp - I, good to 1e-12 for a half turn. `torch.linalg.matrix_exp` would do,
    but in single precision its backward pass loses several percent when the incoming gradient is large.
    """
    small = generator / 2**SQUARINGS
    change = small / TAYLOR_ORDER
    for order in range(TAYLOR_ORDER - 1, 0, -1):
        change = (small + small[..., :-1] @ change) / order
    for _ in range(SQUARINGS):
        change = (change[..., :-1] @ change).add(change, alpha=2)
    return change + torch.eye(*generator.shape[-2:], dtype=generator.dtype, device=generator.device)


def apply_affine(matrix: Tensor, points: Tensor, middle: Tensor) -> Tensor:
    """middle + M (points - middle) + b, for points (..., d, N)."""
    return matrix[..., :-1] @ (points - middle) + (matrix[..., -1:] + middle)


def affine_derivative(generator: Tensor) -> Tensor:
    """The Jacobian (..., entries of the matrix, entries of the generator) of `affine_matrix`, by one backward pass."""
    count = generator.shape[-2] * generator.shape[-1]
    with torch.enable_grad():
        copies = generator.detach().unsqueeze(-3).repeat_interleave(count, -3).requires_grad_()
        one_entry_each = affine_matrix(copies).flatten(-2).diagonal(dim1=-2, dim2=-1)
        return torch.autograd.grad(one_entry_each.sum(), copies)[0].flatten(-2)
