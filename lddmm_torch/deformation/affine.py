"""Affine maps as exponentials, which are always invertible and never mirror."""

import torch
from torch import Tensor


def affine_matrix(generator: Tensor) -> Tensor:
    """The map [M | b] (..., d, d + 1) that the linear velocity `generator` [A | a] makes in unit time."""
    return torch.linalg.matrix_exp(torch.nn.functional.pad(generator, (0, 0, 0, 1)))[..., :-1, :]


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
