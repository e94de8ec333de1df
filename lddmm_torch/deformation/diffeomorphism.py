"""The map that a reconstruction finds, and what it does to images, labels and points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.deformation.affine import affine_matrix, apply_affine
from lddmm_torch.deformation.flow import Flow
from lddmm_torch.deformation.grid import Grid
from lddmm_torch.deformation.interpolation import shifted_pixels, upsample
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.strain import green_lagrange
from lddmm_torch.deformation.velocity import Origin, placed
from lddmm_torch.deformation.warp import resolve_pde
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import ArrayLike, chunk_size, chunks, column, join, to_tensor


@dataclass(frozen=True, eq=False)
class Deformation:
    """φ, from the template to the reconstruction: an affine map about the image's middle, then a flow.

    `velocity` (..., nodes, d, *cells) fills the box of `grid` widened by `padding`. `affine` (..., d, d + 1) is the
    linear velocity whose exponential is the affine map. Both are in image lengths, and their leading axes are a batch.
    Maps of the whole image follow a grid of `particles` and interpolate between them by cubics. `steps` and
    `smooth` are those of `Flow`.
    Everywhere, `inverse=True` means the way from the reconstruction back to the template.
    """

    grid: Grid
    velocity: Tensor
    affine: Tensor
    padding: float
    steps: int
    particles: tuple[int, ...]
    smooth: bool = False

    def __post_init__(self) -> None:
        origin = Origin(
            self.grid.shape, self.grid.lower, self.grid.extent, self.padding, self.steps, self.particles, self.smooth
        )
        object.__setattr__(self, "velocity", placed(self.velocity, origin))

    def __getitem__(self, index: int | list[int] | tuple[int, ...]) -> "Deformation":
        """One item of a batch."""
        if self.affine.ndim == 2:
            raise TypeError("This deformation is not a batch.")
        return replace(self, velocity=self.velocity[index], affine=self.affine[index])

    def warp_image(self, image: ArrayLike, inverse: bool = False, pde: str | PDE = "transport") -> Tensor:
        """Move an image (*batch, ..., *shape) as the template was moved. "continuity" keeps its mass."""
        move, image = resolve_pde(pde), self._on_grid(image)
        positions = self._positions(forward=move.pushes_forward != inverse)
        return move(image, self._spread(positions, image))

    def warp_labels(self, labels: ArrayLike, inverse: bool = False) -> Tensor:
        """Move labels (*batch, ..., *shape) by nearest neighbour. They keep their dtype, and outside is 0."""
        labels, ndim = self._on_grid(labels), self.grid.ndim
        nearest = self._spread(self._positions(forward=inverse), labels).flatten(-ndim).round().long()
        address, inside = torch.zeros_like(nearest[..., 0, :]), torch.ones_like(nearest[..., 0, :], dtype=torch.bool)
        for index, size in zip(nearest.unbind(-2), self.grid.shape, strict=True):
            address, inside = address * size + index.clamp(0, size - 1), inside & (index >= 0) & (index < size)
        wide = labels if labels.is_floating_point() else labels.long()  # gather lacks the unsigned types
        flat, address = torch.broadcast_tensors(wide.flatten(-ndim), address)
        return (flat.gather(-1, address) * inside).unflatten(-1, self.grid.shape).to(labels.dtype)

    def points_to_result(self, points: ArrayLike) -> Tensor:
        """Where the template's `points` (..., N, d), in pixel indices, lie in the reconstruction."""
        return self._move_points(points, forward=True)

    def points_to_template(self, points: ArrayLike) -> Tensor:
        """Where the reconstruction's `points` (..., N, d), in pixel indices, come from."""
        return self._move_points(points, forward=False)

    def displacement(self, inverse: bool = False) -> Tensor:
        """u (..., d, *shape) in pixels, such that `warp_image(image, inverse)` at x is the image at x + u(x)."""
        return self._shifts(forward=inverse)

    def jacobian_determinant(self, inverse: bool = False) -> Tensor:
        """The factor (..., *shape) by which each pixel of the template grows, by finite differences."""
        return torch.cat(list(self._determinants(self._positions(forward=not inverse))), -self.grid.ndim)

    def strain(self) -> Tensor:
        """The Green–Lagrange strain (..., d, d, *shape) at the template's pixels, along the array axes."""
        return green_lagrange(self.displacement(inverse=True), self.grid.spacing)

    def _smooth(self) -> "Deformation":
        """The diffeomorphisms that this map consists of. If it has parts, they are the last axis of their batch."""
        return self

    def _denser(self) -> "Deformation":
        """With twice the particles a side. Where a map bends sharply, the cubics overshoot and fold, not the flow."""
        return replace(self, particles=tuple(map(min, (2 * count for count in self.particles), self.grid.shape)))

    def _least_of(self, forward: bool) -> Tensor:
        """The least Jacobian determinant (...) of φ, or of its inverse."""
        return self._least_determinant(self._positions(forward))

    def _least_determinant(self, positions: Tensor) -> Tensor:
        axes = list(range(-self.grid.ndim, 0))
        return torch.stack([slab.amin(axes) for slab in self._determinants(positions.detach())]).amin(0)

    def _determinants(self, positions: Tensor) -> Iterator[Tensor]:
        """In slabs, with a neighbour on either side, so that the temporaries of a volume stay small."""
        ndim, size = self.grid.ndim, self.grid.shape[0]
        thickness = max(8, 4 * chunk_size(positions.device) // math.prod(self.grid.shape[1:]))
        for start in range(0, size, thickness):
            low, high = max(start - 1, 0), min(start + thickness + 1, size)
            slab = _determinant(positions.narrow(-ndim, low, high - low), ndim)
            yield slab.narrow(-ndim, start - low, min(thickness, size - start))

    def _mapping(self, forward: bool) -> Callable[[Tensor], Tensor]:
        """φ, or its inverse, on points (..., d, N) in image lengths."""
        flow = Flow(self.grid.padded(self.padding, self.velocity.shape[-self.grid.ndim :]), self.steps, self.smooth)
        matrix, middle = affine_matrix(self.affine if forward else -self.affine), column(self.grid.middle, self.affine)
        if forward:
            return lambda points: flow(self.velocity, apply_affine(matrix, points, middle))
        return lambda points: apply_affine(matrix, flow(self.velocity, points, 1.0, 0.0), middle)

    def _shifts(self, forward: bool) -> Tensor:
        """By how many pixels (..., d, *shape) φ, or its inverse, moves the cell centres."""
        starts = self.grid.with_shape(self.particles).centers(self.velocity)
        with full_precision(starts.device):
            move = self._mapping(forward)
            ends = join([move(starts[:, part]) for part in chunks(starts.shape[1], starts.device)])
            shifts = (ends - starts) / column(self.grid.spacing, ends)
            return upsample(shifts.unflatten(-1, self.particles), self.grid.shape)

    def _positions(self, forward: bool) -> Tensor:
        """The pixel indices (..., d, *shape) to which φ, or its inverse, takes the cell centres."""
        shifts = self._shifts(forward)
        return shifted_pixels(shifts.reshape(-1, self.grid.ndim, *self.grid.shape)).view(shifts.shape)

    def _move_points(self, points: ArrayLike, forward: bool) -> Tensor:
        indices = to_tensor(points, self.velocity.device).to(self.velocity.dtype)
        if indices.ndim == 0 or indices.shape[-1] != self.grid.ndim:
            raise ValueError(f"Points must be (N, {self.grid.ndim}) pixel indices, not {tuple(indices.shape)}.")
        with full_precision(indices.device):
            moved = self.grid.to_index(self._mapping(forward)(self.grid.from_index(torch.atleast_2d(indices).mT))).mT
        return moved[..., 0, :] if indices.ndim == 1 else moved

    def _on_grid(self, array: ArrayLike) -> Tensor:
        tensor = to_tensor(array, self.velocity.device)
        if tensor.shape[-self.grid.ndim :] != self.grid.shape:
            raise ValueError(f"The array is {tuple(tensor.shape)}, but must end in the template's {self.grid.shape}.")
        return tensor

    def _spread(self, positions: Tensor, image: Tensor) -> Tensor:
        """Give the positions an axis of length 1 for each axis of `image` between the batch and the pixels."""
        for _ in range(image.ndim - positions.ndim + 1):
            positions = positions.unsqueeze(-self.grid.ndim - 2)
        return positions


def _determinant(positions: Tensor, ndim: int) -> Tensor:
    """Written out, since `torch.linalg` takes several times as long along an outer axis."""
    columns = [derivative.unbind(-ndim - 1) for derivative in torch.gradient(positions, dim=list(range(-ndim, 0)))]
    if ndim == 2:
        (a, c), (b, d) = columns
        return a * d - b * c
    (a, d, g), (b, e, h), (c, f, i) = columns
    return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
