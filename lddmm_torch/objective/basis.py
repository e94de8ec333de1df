"""The cosine basis, in which every Neumann difference operator in space and time is diagonal."""

import math

import torch
from torch import Tensor

from lddmm_torch._separable import apply_per_axis
from lddmm_torch.deformation import Grid


class CosineBasis:
    """Modes of a velocity (..., nodes, d, *grid.shape), orthonormal under the midpoint and trapezoid rules.

    Coefficients have the velocity's shape. They describe a function, whatever the grid, so a change of grid only
    drops or appends modes.
    """

    def __init__(self, grid: Grid, nodes: int, like: Tensor) -> None:
        def count(size: int) -> Tensor:
            return torch.arange(size, dtype=like.dtype, device=like.device)

        self.grid = grid
        self.space: list[Tensor] = []
        self.space_eigenvalues = like.new_zeros(())  # of minus the Laplacian
        for size, side in zip(grid.shape, grid.extent, strict=True):
            frequency = count(size) * (math.pi / size)
            norm = ((1 + (frequency > 0).to(like.dtype)) / side).sqrt()
            self.space.append(torch.cos((count(size)[:, None] + 0.5) * frequency) * norm)
            eigenvalues = (2 * size / side * torch.sin(frequency / 2)).square()
            self.space_eigenvalues = self.space_eigenvalues[..., None] + eigenvalues

        cells = max(nodes - 1, 1)
        frequency = count(nodes) * (math.pi / cells)
        trapezoid = 1 + ((count(nodes) > 0) & (count(nodes) < nodes - 1)).to(like.dtype)
        self._quadrature = trapezoid / trapezoid.sum()
        self.time = torch.cos(count(nodes)[:, None] * frequency) * trapezoid.sqrt()
        self.time_eigenvalues = (2 * cells * torch.sin(frequency / 2)).square().view(-1, 1, *[1] * grid.ndim)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """The velocity with these coefficients."""
        return apply_per_axis([self.time, None, *self.space], coefficients)

    def analyze(self, velocity: Tensor) -> Tensor:
        """The coefficients of this velocity."""
        space = [matrix.T * spacing for matrix, spacing in zip(self.space, self.grid.spacing, strict=True)]
        return apply_per_axis([self.time.T * self._quadrature, None, *space], velocity)
