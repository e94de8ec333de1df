"""The cosine basis, in which every Neumann difference operator in space and time is diagonal."""

import math

import numpy as np
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.separable import apply_per_axis, cosines
from lddmm_torch.tensors import constant, from_host


class CosineBasis:
    """Modes of a velocity (..., nodes, d, *grid.shape), orthonormal under the midpoint and trapezoid rules.

    Coefficients have the velocity's shape. They describe a function, whatever the grid, so a change of grid only
    drops or appends modes.
    """

    def __init__(self, grid: Grid, nodes: int, like: Tensor) -> None:
        self.grid = grid
        self.space = [_waves(size, side, like) for size, side in zip(grid.shape, grid.extent, strict=True)]
        self.space_eigenvalues = _space_eigenvalues(grid, like)
        table = _time_table(nodes, like)
        self.time, self._quadrature = table[:-2], table[-2]
        self.time_eigenvalues = table[-1].view(-1, 1, *[1] * grid.ndim)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """The velocity with these coefficients."""
        return apply_per_axis([self.time, None, *self.space], coefficients)

    def analyze(self, velocity: Tensor) -> Tensor:
        """The coefficients of this velocity."""
        space = [matrix.T * spacing for matrix, spacing in zip(self.space, self.grid.spacing, strict=True)]
        return apply_per_axis([self.time.T * self._quadrature, None, *space], velocity)


@constant
def _waves(size: int, side: float, like: Tensor) -> Tensor:
    return cosines(size, size, like) * math.sqrt(size / side)


@constant
def _space_eigenvalues(grid: Grid, like: Tensor) -> Tensor:
    """Those of minus the Laplacian."""
    axes = zip(grid.shape, grid.spacing, strict=True)
    each = [(2 / spacing * np.sin(np.arange(size) * np.pi / size / 2)) ** 2 for size, spacing in axes]
    return from_host(np.sum(np.meshgrid(*each, indexing="ij"), 0), like)


@constant
def _time_table(nodes: int, like: Tensor) -> Tensor:
    """The modes (nodes, nodes), then a row of quadrature weights, and one of the eigenvalues of -∂²/∂t²."""
    cells, index = max(nodes - 1, 1), np.arange(nodes)
    trapezoid = np.where((index > 0) & (index < nodes - 1), 2, 1)
    modes = np.cos(np.outer(index, index) * np.pi / cells) * np.sqrt(trapezoid)
    eigenvalues = (2 * cells * np.sin(index * np.pi / cells / 2)) ** 2
    return from_host(np.vstack([modes, trapezoid / trapezoid.sum(), eigenvalues]), like)
