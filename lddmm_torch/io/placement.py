"""Where a grid of voxels lies in physical space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

RAS = np.array([-1.0, -1.0, 1.0])  # turns RAS coordinates into LPS, and back
_WIDEST_RANGE = 1e12  # of lengths, at which double precision still places a voxel to a thousandth
_TOWARD = (("right", "left"), ("front", "back"), ("feet", "head"))


@dataclass(frozen=True, eq=False)
class Placement:
    """A grid in the coordinates of DICOM and ITK: mm, with x, y and z toward the left, the back and the head (LPS).

    Attributes:
        origin: `(3,)`, the center of the first voxel.
        steps: `(axes, 3)`, one voxel along each axis of the array.
        shape: Of the array.
    """

    origin: np.ndarray
    steps: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def upright(cls, shape: Sequence[int], spacing: Sequence[float] | None = None) -> "Placement":
        """What ITK assumes where a file says nothing: origin 0, and x, y and z along columns, rows and slices."""
        sizes = np.ones(len(shape)) if spacing is None else np.array(spacing, dtype=float)
        return cls(np.zeros(3), np.eye(3)[: len(shape)][::-1] * sizes[:, None], tuple(shape))

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(np.linalg.norm(self.steps, axis=1).tolist())

    @property
    def center(self) -> np.ndarray:
        return self.to_physical((np.array(self.shape) - 1) / 2)

    def to_physical(self, indices: ArrayLike) -> np.ndarray:
        """The positions `(..., 3)` of voxel indices `(..., axes)`."""
        return self.origin + np.asarray(indices, dtype=float) @ self.steps

    def to_indices(self, points: ArrayLike) -> np.ndarray:
        """The voxel indices `(..., axes)` of positions `(..., 3)`, which a 2D grid projects onto its plane."""
        return (np.asarray(points, dtype=float) - self.origin) @ np.linalg.pinv(self.steps)

    def corners(self) -> np.ndarray:
        """The positions of the outermost voxels, `(2 ** axes, 3)`."""
        return self.to_physical(np.array(list(np.ndindex((2,) * len(self.shape)))) * (np.array(self.shape) - 1))

    def distance_to(self, other: "Placement") -> float:
        """How far apart, at most, the two grids put a voxel of the same index."""
        return float(np.linalg.norm(self.corners() - other.corners(), axis=1).max())

    def along(self, axes: Sequence[int]) -> "Placement":
        """The grid of some of the axes, in that order."""
        return Placement(self.origin, self.steps[list(axes)], tuple(self.shape[axis] for axis in axes))

    def as_volume(self) -> "Placement":
        """This grid with three axes: a 2D one becomes one slice, 1 mm thick."""
        if len(self.shape) == 3:
            return self
        normal = np.cross(self.steps[1], self.steps[0])
        return Placement(self.origin, np.array([normal / np.linalg.norm(normal), *self.steps]), (1, *self.shape))

    def is_sound(self) -> bool:
        """Whether a step shows beside the other numbers, and the axes span as many dimensions as there are axes."""
        reach = np.abs([self.origin, *self.steps]).max()
        if not reach < _WIDEST_RANGE * min(self.spacing):
            return False
        return bool(np.linalg.svd(self.steps / np.array(self.spacing)[:, None], compute_uv=False).min() > 0.05)

    def directions(self) -> list[str]:
        """Toward which side of a patient each axis mostly runs."""
        nearest = np.abs(self.steps).argmax(axis=1)
        return [_TOWARD[axis][int(step[axis] > 0)] for axis, step in zip(nearest, self.steps, strict=True)]
