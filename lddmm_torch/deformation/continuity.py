"""The continuity equation, which keeps mass."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lddmm_torch.deformation.interpolation import upsampling_matrix
from lddmm_torch.deformation.pde import over_batch
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import chunks, column

MARGIN = 3  # cells around the image, which take the mass that leaves it
# Particles half a cell apart leave ripples under 1 %. A volume cannot afford that many, and keeps about 5 %.
GAP, MAX_SUBDIVISIONS = {2: 0.5, 3: 1.2}, {2: 8, 3: 3}
MAX_PARTICLES = 2**24  # subdividing stops here, so that it never costs more than a few gigabytes


class Continuity(nn.Module):
    """Particle-in-cell: each particle carries its share of a cell's mass to the end of its forward path.

    There a hat of half-width one cell, integrated over each cell, spreads it over 3^d cells with quadratic B-spline
    weights. Mass that stays in the box is conserved to rounding.

    Each cell holds `subdivisions`^d particles. Too few leave ripples where the map stretches, so `None` counts them
    from the map. That reads a number from the device: give a count under `vmap` and `torch.compile`.
    """

    pushes_forward = True

    def __init__(self, subdivisions: int | None = None) -> None:
        super().__init__()
        if subdivisions is not None and subdivisions < 1:
            raise ValueError(f"subdivisions must be at least 1, or None to choose it, not {subdivisions}.")
        self.subdivisions = subdivisions

    def forward(self, image: Tensor, positions: Tensor) -> Tensor:
        """Push `image` (..., *shape) to the pixel indices `positions` (..., d, *shape)."""
        return over_batch(self._move, image, positions)

    def _move(self, images: Tensor, maps: Tensor) -> Tensor:
        return torch.stack([self._push(image, positions) for image, positions in zip(images, maps, strict=True)])

    def _push(self, image: Tensor, positions: Tensor) -> Tensor:
        shape = image.shape[1:]
        count = self.subdivisions or subdivisions_for(image, positions, GAP[len(shape)])
        masses = particle_masses(image, count)
        points = apply_per_axis(subdivision_matrices(shape, count, positions), positions).flatten(1)
        canvas = blank_canvas(len(image), shape, masses[:, :1] * points[:1, :1])  # under vmap, batched as either is
        for part in chunks(points.shape[1], points.device):
            cells, offsets = locate(points[:, part], shape)
            shares = masses[:, None, part]
            for weights in spread(offsets).unbind(1):
                shares = (shares[:, :, None] * weights).flatten(1, 2)
            canvas = deposit(canvas, cells, shares)
        return crop(canvas, shape)


def subdivisions_for(image: Tensor, positions: Tensor, gap: float) -> int:
    """How many particles along a cell's side keep the visible ones at most `gap` cells apart."""
    strength = image.detach().abs().amax(0)
    visible = strength > 0.05 * strength.max()
    stretches = [
        (positions.detach().diff(dim=axis + 1).square().sum(0) * visible.narrow(axis, 0, size - 1)).max()
        for axis, size in enumerate(visible.shape)
        if size > 1
    ]
    stretch = float(torch.stack([*stretches, positions.new_ones(())]).max().sqrt().nan_to_num(1, 1))
    affordable = max(1, int((MAX_PARTICLES / visible.numel()) ** (1 / visible.ndim) + 1e-9))
    return min(math.ceil(stretch / gap - 1e-3), MAX_SUBDIVISIONS[visible.ndim], affordable)


def subdivision_matrices(shape: Sequence[int], count: int, like: Tensor) -> list[Tensor | None]:
    """From the positions of the cell centres to those of the particles."""
    return [upsampling_matrix(size * count, size, 1, like) for size in shape]


def particle_masses(image: Tensor, count: int) -> Tensor:
    """Share each cell of `image` (C, *shape) equally among its particles; gives (C, particles)."""
    for axis in range(1, image.ndim):
        image = image.repeat_interleave(count, axis) / count
    return image.flatten(1)


def locate(points: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """For `points` (d, P): the canvas cells (3^d, P) around each, and its offset (d, P) from the middle one."""
    points = torch.minimum(points.clamp(min=1 - MARGIN), column(shape, points) + (MARGIN - 2))
    nearest = points.detach().nan_to_num().round()
    middle = torch.zeros_like(nearest[0], dtype=torch.long)
    around = torch.zeros(1, dtype=torch.long, device=points.device)
    for index, size in zip(nearest.long() + MARGIN, shape, strict=True):
        middle = middle * (size + 2 * MARGIN) + index
        around = (around[:, None] * (size + 2 * MARGIN) + torch.arange(-1, 2, device=points.device)).flatten()
    return middle + around[:, None], points - nearest


def spread(offsets: Tensor) -> Tensor:
    """The quadratic B-spline weights (3, d, P) of the cell before, the nearest cell and the cell after."""
    return torch.stack([(0.5 - offsets).square() / 2, 0.75 - offsets.square(), (0.5 + offsets).square() / 2])


def blank_canvas(count: int, shape: Sequence[int], like: Tensor) -> Tensor:
    """`count` flat images with their margins."""
    return like.new_zeros(count, math.prod([size + 2 * MARGIN for size in shape]))


def deposit(canvas: Tensor, cells: Tensor, shares: Tensor) -> Tensor:
    """Add `shares` (C, 3^d, P) to the `cells` (3^d, P) of `canvas`, in place."""
    return canvas.scatter_add_(1, cells.view(1, -1).expand(len(shares), -1), shares.flatten(1))


def crop(canvas: Tensor, shape: Sequence[int]) -> Tensor:
    padded = canvas.view(len(canvas), *(size + 2 * MARGIN for size in shape))
    return nn.functional.pad(padded, [-MARGIN] * 2 * len(shape))
