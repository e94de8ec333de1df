"""The found motion on a lattice, and what it does to a region of the template."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from lddmm_torch.app.sizing import coarsened
from lddmm_torch.deformation import Deformation
from lddmm_torch.io.radiotherapy.regions import Region
from lddmm_torch.separable import apply_per_axis

_LATTICE_MM = 4.0  # about the step; the motion varies over centimeters, so linear interpolation follows it
_SLICES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Motion:
    """A deformation at the centers of cells that fill the template's box, each a voxel or a few.

    Attributes:
        shape: Of the template.
        forward: (3, *cells), how far the template's tissue has moved, in voxels.
        backward: (3, *cells), the way from a place in the result to where its tissue was.
        growth: (*cells), the factor by which the template's tissue has grown.
    """

    shape: tuple[int, ...]
    forward: Tensor
    backward: Tensor
    growth: Tensor

    @classmethod
    def of(cls, deformation: Deformation, voxel_size: Sequence[float]) -> "Motion":
        shape = deformation.grid.shape
        strides = [max(1, round(_LATTICE_MM / size)) for size in voxel_size]
        cells = [max(2, math.ceil(count / stride)) for count, stride in zip(shape, strides, strict=True)]
        coarse = coarsened(deformation, cells)
        cell_size = torch.tensor(np.divide(shape, cells), dtype=torch.float32).view(3, 1, 1, 1)
        forward, backward = (_on_cpu(coarse.displacement(inverse)) * cell_size for inverse in (True, False))
        return cls(shape, forward, backward, _on_cpu(coarse.jacobian_determinant()))

    def on(self, shape: Sequence[int]) -> "Motion":
        """The same for another grid on the template's box."""
        ratios = torch.tensor(np.divide(shape, self.shape), dtype=torch.float32).view(3, 1, 1, 1)
        return Motion(tuple(shape), self.forward * ratios, self.backward * ratios, self.growth)

    def as_shift(self, shift: np.ndarray) -> "Motion":
        """On the same lattice, the motion that moves all tissue alike by `shift` voxels."""
        forward = torch.tensor(shift, dtype=torch.float32).view(3, 1, 1, 1).expand_as(self.forward)
        return Motion(self.shape, forward, -forward, torch.ones_like(self.growth))

    def shift_of(self, region: Region) -> np.ndarray:
        """How far a region's centroid moves, in voxels."""
        planned, found, old, new = self.follow(region)
        return np.average(found, 0, new) - np.average(planned, 0, old)

    @property
    def cell_size(self) -> np.ndarray:
        """In voxels."""
        return np.divide(self.shape, self.growth.shape)

    def centers(self, cells: np.ndarray) -> np.ndarray:
        """The voxel indices of the centers of `cells` (..., 3)."""
        return (cells + 0.5) * self.cell_size - 0.5

    def follow(self, region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A region as N pieces of tissue: their places (N, 3) before and after, then their volumes (N,), in voxels."""
        shared = apply_per_axis([matrix.T for matrix in self._readers(region.box)], torch.from_numpy(region.coverage))
        cells = shared.nonzero(as_tuple=True)
        places, volumes = self.centers(np.stack(cells, 1)), shared[cells].numpy().astype(float)
        return (
            places,
            places + self.forward.movedim(0, -1)[cells].numpy(),
            volumes,
            volumes * self.growth[cells].numpy(),
        )

    def move(self, region: Region) -> Region:
        """The region in the result. Where it touches a face of the template, it is taken to go on beyond it."""
        shape, low = np.array(self.shape), np.array(region.corner)
        high = low + region.coverage.shape
        before, after = (low > 0).astype(int), (high < shape).astype(int)
        rimmed = pad(torch.from_numpy(region.coverage), np.stack([before, after], 1)[::-1].ravel().tolist())
        least, most = (bound.numpy() for bound in self.backward.flatten(1).aminmax(dim=1))
        start = np.where(before, np.floor(low - 1 - most), 0).clip(0, shape).astype(int)
        end = np.where(after, np.ceil(high + 1 - least), shape).clip(start, shape).astype(int)

        # In the coordinates of grid_sample, which run from -1 to 1 over `rimmed`
        scale, offset = (2 / np.array(rimmed.shape)).tolist(), (0.5 - low + before).tolist()
        steps = self.backward * torch.tensor(scale).view(3, 1, 1, 1)
        coverage = np.zeros(end - start, np.float32)
        for first in range(start[0], end[0] if coverage.size else 0, _SLICES_AT_ONCE):
            box = slice(first, min(first + _SLICES_AT_ONCE, end[0])), *map(slice, start[1:], end[1:])
            places = self._within(steps, box)
            for axis, part in enumerate(box):
                unmoved = (torch.arange(part.start, part.stop) + offset[axis]) * scale[axis] - 1
                places[axis] += unmoved.view(-1, *[1] * (2 - axis))
            # Each slice is an item of a batch, since those are what grid_sample shares among threads.
            reversed_axes = rimmed.permute(2, 1, 0).expand(places.shape[1], 1, -1, -1, -1)
            read = grid_sample(reversed_axes, places.movedim(0, -1)[:, None], "bilinear", "border", False)
            coverage[first - start[0] :][:_SLICES_AT_ONCE] = read[:, 0, 0]
        return Region(tuple(start.tolist()), coverage)

    def move_image(self, image: np.ndarray) -> np.ndarray:
        """An image on the template's grid, which is taken to go on beyond its faces as a patient does."""
        return self.move(Region((0, 0, 0), np.ascontiguousarray(image, np.float32))).coverage

    def _within(self, field: Tensor, box: Sequence[slice]) -> Tensor:
        """A field at the voxels of a box."""
        readers = self._readers(box)
        used = [reader.any(0).nonzero()[[0, -1], 0].tolist() for reader in readers]
        cells = [slice(first, last + 1) for first, last in used]
        return apply_per_axis([reader[:, part] for reader, part in zip(readers, cells, strict=True)], field[:, *cells])

    def _readers(self, box: Sequence[slice]) -> list[Tensor]:
        """For each axis, the matrix (voxels of the box, cells) of linear interpolation."""
        matrices = []
        for part, size, cells in zip(box, self.cell_size, self.growth.shape, strict=True):
            place = ((torch.arange(part.start, part.stop, dtype=torch.float32) + 0.5) / size - 0.5).clamp(0, cells - 1)
            matrices.append((1 - (place[:, None] - torch.arange(cells)).abs()).clamp(min=0))
        return matrices


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().float()
