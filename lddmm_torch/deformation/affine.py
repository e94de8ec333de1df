"""Affine maps as exponentials, which are always invertible and never mirror."""

from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

TAYLOR_ORDER, SQUARINGS = 9, 4
IMAGINARY_STEP = 1e-30  # its square vanishes beside any entry, which makes the derivative exact

Array = TypeVar("Array", Tensor, np.ndarray)


def affine_matrix(generator: Tensor) -> Tensor:
    """The map [M | b] (..., d, d + 1) that the linear velocity `generator` [A | a] makes in unit time."""
    return _expm1(generator) + torch.eye(*generator.shape[-2:], dtype=generator.dtype, device=generator.device)


def linearized_affine(generator: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """`affine_matrix`, then its changes along `directions` (k, d, d + 1): (..., 1 + k, d, d + 1).

    So few numbers are quicker on the host than in a hundred launches. Complex numbers carry the derivatives forward.
    """
    matrix = _expm1(generator) + np.eye(*generator.shape[-2:])
    changes = _expm1(generator[..., None, :, :] + 1j * IMAGINARY_STEP * directions).imag / IMAGINARY_STEP
    return np.concatenate([matrix[..., None, :, :], changes], -3)


def _expm1(generator: Array) -> Array:
    """exp - I by scaling and squaring, good to 1e-12 for a half turn.

    `torch.linalg.matrix_exp` would do, but in single precision its backward pass loses several percent when the
    incoming gradient is large.
    """
    small = generator / 2**SQUARINGS
    change = small / TAYLOR_ORDER
    for order in range(TAYLOR_ORDER - 1, 0, -1):
        change = (small + small[..., :-1] @ change) / order
    for _ in range(SQUARINGS):
        change = change[..., :-1] @ change + 2 * change
    return change


def apply_affine(matrix: Tensor, points: Tensor, middle: Tensor) -> Tensor:
    """middle + M (points - middle) + b, for points (..., d, N)."""
    return matrix[..., :-1] @ (points - middle) + (matrix[..., -1:] + middle)
