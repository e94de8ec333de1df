"""Joseph's method: a ray steps from plane to plane of its steepest axis, and interpolates linearly in each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lddmm_torch.tomography.arguments import Array
from lddmm_torch.tomography.geometry import Geometry

# At 45° rounding must not choose the axis: the later one wins.
AXIS_BIAS = 1 + 1e-9 * np.arange(3)


def vector_units(pixel_size: tuple[float, ...]) -> tuple[float, ...]:
    """A step of one pixel along each array axis, in the ([z,] y, x) of a `VectorBeam`."""
    return pixel_size if len(pixel_size) == 3 else (-pixel_size[0], pixel_size[1])


class Lines(NamedTuple):
    """Ray r meets plane i of `axis[r]` at the pixel index `start[:, r] + i * slope[:, r]`, if first ≤ i < stop."""

    axis: NDArray[np.intp]
    start: Array
    slope: Array
    length: Array  # physical, from one plane to the next
    first: Array
    stop: Array


@dataclass(frozen=True)
class Rays:
    """The views of a scan in pixel indices, with components along the array axes.

    If several `items` have their own views, those of one item follow those of the other.
    """

    source: Array  # (views, d); the direction if the rays are parallel
    corner: Array  # (views, d); the center of the first bin
    steps: Array  # (views, d - 1, d); from bin to bin along each detector axis
    divergent: bool
    detector_shape: tuple[int, ...]
    image_shape: tuple[int, ...]
    pixel_size: tuple[float, ...]
    origin: Array  # (d,); the isocenter
    items: int

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        image_shape: tuple[int, ...],
        pixel_size: tuple[float, ...],
        isocenter: tuple[float, ...] = (0.0,),
    ) -> "Rays":
        ndim = len(image_shape)
        frames = geometry._table().reshape(-1, ndim + 1, ndim)[..., ::-1] / vector_units(pixel_size)
        origin, steps = np.divide(isocenter, pixel_size) + [(size - 1) / 2 for size in image_shape], frames[:, :1:-1]
        source = frames[:, 0] + origin if geometry._divergent else frames[:, 0]
        corner = frames[:, 1] + origin - [(bins - 1) / 2 for bins in geometry.detector_shape] @ steps
        shapes = geometry.detector_shape, image_shape, pixel_size
        return cls(source, corner, steps, geometry._divergent, *shapes, origin, geometry.batch_size or 1)

    def select(self, item: int) -> "Rays":
        views = slice(item * self.views, (item + 1) * self.views)
        return replace(self, source=self.source[views], corner=self.corner[views], steps=self.steps[views], items=1)

    def in_pixels(self) -> Array:
        """The vectors of a `VectorBeam` with these rays, for pixels of size 1."""
        middle = (np.array(self.image_shape) - 1) / 2
        center = self.corner - middle + (np.array(self.detector_shape) - 1) / 2 @ self.steps
        source = self.source - middle * self.divergent
        frames = np.concatenate([source[:, None], center[:, None], self.steps[:, ::-1]], 1)
        if len(self.image_shape) == 2:
            frames[..., 0] *= -1
        return frames[..., ::-1].reshape(len(frames), -1)

    @property
    def views(self) -> int:
        """Of each item."""
        return len(self.source) // self.items

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return (self.views, *self.detector_shape)

    @property
    def upright(self) -> bool:
        """Whether the rays of each detector column lie above one another in 3D, and none is steep."""
        if len(self.image_shape) != 3 or self.steps[:, 0, 1:].any() or self.steps[:, 1, 0].any():
            return False
        if not self.divergent:
            return not self.source[:, 0].any()
        low = self.corner[:, 0] - self.source[:, 0]
        rise = np.maximum(np.abs(low), np.abs(low + (self.detector_shape[0] - 1) * self.steps[:, 0, 0]))
        run = np.abs(self.from_above().directions()[1]).max(0)
        return bool((rise[:, None] <= run).all())

    def from_above(self) -> "Rays":
        """The 2D scan that is left of an upright one without the slice axis."""
        return replace(
            self,
            source=self.source[:, 1:],
            corner=self.corner[:, 1:],
            steps=self.steps[:, 1:, 1:],
            detector_shape=self.detector_shape[1:],
            image_shape=self.image_shape[1:],
            pixel_size=self.pixel_size[1:],
            origin=self.origin[1:],
        )

    def slice_heights(self) -> Array | None:
        """The slice index of each detector row, if that is the same for all its rays."""
        if self.divergent or not self.upright:
            return None
        heights = self.corner[:, :1] + self.steps[:, :1, 0] * np.arange(self.detector_shape[0])
        return heights[0] if (heights == heights[0]).all() else None

    def directions(self, views: slice | NDArray[np.intp] = slice(None)) -> tuple[Array, Array]:
        """The bin centers and the directions of the rays through them, each (d, views, bins)."""
        bins = np.indices(self.detector_shape, dtype=np.float64).reshape(len(self.detector_shape), -1)
        points = self.corner[views].T[..., None] + self.steps[views].transpose(2, 0, 1) @ bins
        source = self.source[views].T[..., None]
        return points, points - source if self.divergent else np.broadcast_to(source, points.shape)

    def lines(self, views: slice | NDArray[np.intp] = slice(None)) -> Lines:
        """The rays of some views, in the order of the sinogram."""
        ndim = len(self.image_shape)
        points, directions = (array.reshape(ndim, -1) for array in self.directions(views))
        axis = (np.abs(directions) * AXIS_BIAS[-ndim:, None]).argmax(0)
        slope = directions / np.choose(axis, directions)
        start = points - np.choose(axis, points) * slope
        length = np.sqrt(np.square(self.pixel_size) @ np.square(slope))
        shape = np.array(self.image_shape, dtype=np.float64)
        safe = np.where(np.abs(slope) < 1e-30, 1e-30, slope)
        near, far = (-1 - start) / safe, (shape[:, None] - start) / safe
        planes = shape[axis]
        first = np.clip(np.floor(np.minimum(near, far).max(0)) + 1, 0, planes)
        stop = np.clip(np.ceil(np.maximum(near, far).min(0)), first, planes)
        return Lines(axis, start, slope, length, first, stop)
