"""The cosine basis, in which every Neumann difference operator in space and time is diagonal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.separable import apply_per_axis


class CosineBasis:
    """Modes of a velocity (..., nodes, d, *grid.shape), orthonormal under the midpoint and trapezoid rules.

    Coefficients have the velocity's shape. They describe a function, whatever the grid, so a change of grid only
    drops or appends modes.
    """

    def __init__(self, grid: Grid, nodes: int, like: Tensor) -> None:
        def tensor(values: Sequence[object]) -> Tensor:
            return torch.tensor(values, dtype=like.dtype, device=like.device)

        def along(size: int, side: float) -> tuple[Tensor, Tensor]:
            """One axis's cosines, and their eigenvalues of minus the Laplacian."""
            frequencies = [k * math.pi / size for k in range(size)]
            norms = [math.sqrt((2 if k else 1) / side) for k in range(size)]
            eigenvalues = [(2 * size / side * math.sin(frequency / 2)) ** 2 for frequency in frequencies]
            rows = tensor([[k + 0.5 for k in range(size)], frequencies, norms, eigenvalues]).unbind()
            return rows[0].outer(rows[1]).cos_().mul_(rows[2]), rows[3]

        self.grid = grid
        axes = list(zip(grid.shape, grid.extent, strict=True))
        distinct = {axis: along(*axis) for axis in dict.fromkeys(axes)}
        self.space = [distinct[axis][0] for axis in axes]
        self.space_eigenvalues = distinct[axes[0]][1]
        for axis in axes[1:]:
            self.space_eigenvalues = self.space_eigenvalues[..., None] + distinct[axis][1]

        cells = max(nodes - 1, 1)
        trapezoid = [2 if 0 < node < nodes - 1 else 1 for node in range(nodes)]
        time = [
            [math.cos(i * k * math.pi / cells) * math.sqrt(w) for k, w in enumerate(trapezoid)] for i in range(nodes)
        ]
        self.time, self._quadrature = tensor(time), tensor([w / sum(trapezoid) for w in trapezoid])
        eigenvalues = [(2 * cells * math.sin(k * math.pi / cells / 2)) ** 2 for k in range(nodes)]
        self.time_eigenvalues = tensor(eigenvalues).view(-1, 1, *[1] * grid.ndim)

    def synthesize(self, coefficients: Tensor) -> Tensor:
        """The velocity with these coefficients."""
        return apply_per_axis([self.time, None, *self.space], coefficients)

    def analyze(self, velocity: Tensor) -> Tensor:
        """The coefficients of this velocity."""
        space = [matrix.T * spacing for matrix, spacing in zip(self.space, self.grid.spacing, strict=True)]
        return apply_per_axis([self.time.T * self._quadrature, None, *space], velocity)
