"""Cell-centred grids in image lengths, where the image's longest physical side has length 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import torch
from torch import Tensor

from lddmm_torch.tensors import column

THIN_SIDE = 8  # slices; with fewer, a velocity cell is thicker than the slab


@dataclass(frozen=True)
class Grid:
    """`shape` cells that fill the box from `lower` to `lower + extent`. Points are (..., d, N), by array axis.

    >>> Grid.of_image((2, 4)).extent
    (0.5, 1.0)
    """

    shape: tuple[int, ...]
    lower: tuple[float, ...]
    extent: tuple[float, ...]

    @classmethod
    def of_image(cls, shape: Sequence[int], pixel_size: float | Sequence[float] = 1.0) -> "Grid":
        """The grid of an image's pixels."""
        sizes = [float(pixel_size)] * len(shape) if isinstance(pixel_size, Real) else list(pixel_size)  # type: ignore[arg-type]
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise ValueError(f"An image is (rows, columns) or (slices, rows, columns), not {tuple(shape)}.")
        if len(sizes) != len(shape) or not all(0 < size < math.inf for size in sizes):
            raise ValueError(f"pixel_size must be one positive number, or one for each axis, not {pixel_size}.")
        sides = [cells * float(size) for cells, size in zip(shape, sizes, strict=True)]
        return cls(tuple(map(int, shape)), (0.0,) * len(shape), tuple(side / max(sides) for side in sides))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(side / cells for side, cells in zip(self.extent, self.shape, strict=True))

    @property
    def middle(self) -> tuple[float, ...]:
        return tuple(low + side / 2 for low, side in zip(self.lower, self.extent, strict=True))

    @property
    def thin_axes(self) -> tuple[int, ...]:
        """Those across which it is a slab of a few slices."""
        return tuple(axis for axis, size in enumerate(self.shape) if size < THIN_SIDE and 4 * size <= max(self.shape))

    def with_shape(self, shape: Sequence[int]) -> "Grid":
        """The same box, cut into other cells."""
        return replace(self, shape=tuple(shape))

    def padded(self, padding: float, cells: Sequence[int]) -> "Grid":
        """A grid of `cells` on this box, widened by `padding` on every side."""
        lower = tuple(low - padding for low in self.lower)
        return Grid(tuple(cells), lower, tuple(side + 2 * padding for side in self.extent))

    def in_pixels_of(self, image: "Grid") -> "Grid":
        """This grid with the pixel indices of `image` as its coordinates."""
        axes = list(zip(self.lower, self.extent, image.lower, image.spacing, strict=True))
        lower = tuple((low - origin) / pixel - 0.5 for low, _, origin, pixel in axes)
        return Grid(self.shape, lower, tuple(side / pixel for _, side, _, pixel in axes))

    def centers(self, like: Tensor) -> Tensor:
        """The cell centres (d, N) in row-major order, with the dtype and device of `like`."""
        axes = [torch.arange(cells, dtype=like.dtype, device=like.device) for cells in self.shape]
        return self.from_index(torch.stack(torch.meshgrid(axes, indexing="ij")).flatten(1))

    def to_index(self, points: Tensor) -> Tensor:
        """From image lengths to pixel indices, which are whole numbers at the cell centres."""
        return (points - column(self.lower, points)) / column(self.spacing, points) - 0.5

    def from_index(self, indices: Tensor) -> Tensor:
        """The inverse of `to_index`."""
        return (indices + 0.5) * column(self.spacing, indices) + column(self.lower, indices)
