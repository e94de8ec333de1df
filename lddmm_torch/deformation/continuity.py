"""The continuity equation, which keeps mass."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from lddmm_torch.deformation import fused
from lddmm_torch.deformation.interpolation import upsampling_matrix
from lddmm_torch.deformation.pde import over_batch
from lddmm_torch.kernels.choice import trial_values
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import chunks, column

DEGREE = 2  # of the B-spline by which a particle spreads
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
        counts = (
            [self.subdivisions] * len(images)
            if self.subdivisions
            else subdivisions_of(images, maps, GAP[maps.shape[1]])
        )
        if len(groups := list(_groups(counts, math.prod(images.shape[2:]), maps.shape[1]))) == 1:
            return _push(images, maps, counts[0])
        order = [item for items in groups for item in items]
        pushed = torch.cat([_push(images[items], maps[items], counts[items[0]]) for items in groups])
        return pushed[sorted(range(len(order)), key=order.__getitem__)]


def _groups(counts: list[int], pixels: int, ndim: int) -> Iterator[list[int]]:
    """The items that are pushed together: those with the same subdivisions, as many as the memory allows."""
    for count in sorted(set(counts)):
        items = [item for item, own in enumerate(counts) if own == count]
        size = max(1, MAX_PARTICLES // (pixels * count**ndim))
        yield from (items[first : first + size] for first in range(0, len(items), size))


def _push(images: Tensor, maps: Tensor, count: int) -> Tensor:
    shape = images.shape[2:]
    masses = particle_masses(images.flatten(0, 1), count).unflatten(0, images.shape[:2])
    points = apply_per_axis(subdivision_matrices(shape, count, maps), maps).flatten(2)
    plain = partial(_spread_plainly, shape)
    if kernels := fused.kernels_for(masses, points, spread_trial, len(shape)):
        return fused.evaluate(fused.fused_spread(kernels, shape, DEGREE), plain, masses, points)
    return plain(masses, points)


def _spread_plainly(shape: Sequence[int], masses: Tensor, points: Tensor) -> Tensor:
    images = []
    for own, places in zip(masses, points, strict=True):
        canvas = blank_canvas(len(own), shape, own[:, :1] * places[:1, :1])  # under vmap, batched as either is
        for part in chunks(places.shape[1], places.device):
            cells, offsets = locate(places[:, part], shape)
            shares = own[:, None, part]
            for weights in spread(offsets).unbind(1):
                shares = (shares[:, :, None] * weights).flatten(1, 2)
            canvas = deposit(canvas, cells, shares)
        images.append(crop(canvas, shape))
    return torch.stack(images)


def spread_trial(like: Tensor, ndim: int) -> list[tuple[Tensor, Tensor]]:
    shape = (3, 4, 5)[-ndim:]
    masses, points = trial_values(like, (2, 1, 70), (2, ndim, 70))
    ours = fused.fused_spread(fused.triton_kernels(), shape, DEGREE)
    return fused.compared(ours, partial(_spread_plainly, shape), masses, 6 * points - 1)


def subdivisions_for(image: Tensor, positions: Tensor, gap: float) -> int:
    """How many particles along a cell's side keep the visible ones of `image` (C, *shape) at most `gap` cells apart."""
    return subdivisions_of(image[None], positions[None], gap)[0]


def subdivisions_of(images: Tensor, maps: Tensor, gap: float) -> list[int]:
    """The same for each item of a batch."""
    strength, maps, shape = images.detach().abs().amax(1), maps.detach(), images.shape[2:]
    visible = strength > 0.05 * strength.amax(list(range(1, strength.ndim)), keepdim=True)
    squares = [
        (maps.diff(dim=axis + 1).square().sum(1) * visible.narrow(axis, 0, size - 1)).flatten(1).amax(1)
        for axis, size in enumerate(shape, 1)
        if size > 1
    ]
    stretches = torch.stack([*squares, maps.new_ones(len(maps))]).amax(0).sqrt().nan_to_num(1, 1).tolist()
    most = min(MAX_SUBDIVISIONS[len(shape)], max(1, int((MAX_PARTICLES / math.prod(shape)) ** (1 / len(shape)) + 1e-9)))
    return [min(math.ceil(stretch / gap - 1e-3), most) for stretch in stretches]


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
