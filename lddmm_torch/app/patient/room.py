"""Where the template lies in the treatment room.

Three frames meet here. The patient's is DICOM's: x to the left, y to the back, z to the head. The room's is the fixed
system of IEC 61217, about the isocenter: seen from the foot of the couch, X to the right, Y to the gantry, Z up.
The template's is that of its array axes.
"""

from dataclasses import dataclass

import numpy as np

from lddmm_torch.io.placement import Placement
from lddmm_torch.tomography import Geometry, VectorBeam

_LEFT, _BACK, _HEAD = np.eye(3)
# For each Patient Position, the patient's directions that point to the gantry and up.
POSITIONS = {
    f"{first}{lying}": (to_gantry, up)
    for first, to_gantry in (("HF", _HEAD), ("FF", -_HEAD))
    for lying, up in (("S", -_BACK), ("P", _BACK), ("DL", -_LEFT), ("DR", _LEFT))
}
# The room's (X, Y, Z) from the (x, y, z) of a circular geometry's vectors. This makes its angle the gantry angle, and
# its views RT Images: seen from the source, with the first row towards the gantry.
_CIRCLE_IN_ROOM = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


@dataclass(frozen=True, eq=False)
class Room:
    """A template's `placement` in the patient's frame, the `isocenter` in that frame, and the Patient Position."""

    placement: Placement
    isocenter: np.ndarray
    position: str

    def __post_init__(self) -> None:
        if self.position not in POSITIONS:
            raise ValueError(
                f"The patient position {self.position} is not known; set patient.position to one of "
                f"{', '.join(POSITIONS)}."
            )
        shape, center = np.array(self.placement.shape), self.placement.center
        if np.any(np.abs(self._from_middle) > shape / 2):
            reach = shape @ np.abs(self.placement.steps) / 2
            ranges = zip("xyz", center - reach, center + reach, strict=True)
            raise ValueError(
                f"The isocenter {as_text(self.isocenter)} mm lies outside the template, which spans "
                f"{', '.join(f'{name} {low:.1f} to {high:.1f}' for name, low, high in ranges)} mm; give it in the "
                "template's patient coordinates (x to the left, y to the back, z to the head), and check that the "
                "plan belongs to this CT."
            )

    @property
    def array_isocenter(self) -> tuple[float, ...]:
        """The isocenter as `Projector` takes it."""
        return tuple((self._from_middle * self._voxel_size).tolist())

    def coordinates(self, indices: np.ndarray) -> np.ndarray:
        """(X, Y, Z) of voxel indices (..., 3)."""
        return (self.placement.to_physical(indices) - self.isocenter) @ self._axes.T

    def place(self, scanner: Geometry) -> VectorBeam:
        """The rays along the template's axes, from a circle of gantry angles or from vectors in the room's frame."""
        beam = scanner.to_vectors()
        vectors = np.reshape(beam.vectors, (-1, 4, 3))
        if not isinstance(scanner, VectorBeam):
            vectors = vectors @ _CIRCLE_IN_ROOM.T
        # Rounded, so that a template that is square to the room keeps the projector's fast path.
        directions = (self.placement.steps / self._voxel_size[:, None]).round(6)
        along_axes = vectors @ self._axes @ directions.T
        return VectorBeam(along_axes[..., ::-1].reshape(-1, 12), beam.detector_shape, beam.beam)

    @property
    def _axes(self) -> np.ndarray:
        """The room's axes, as rows, in the patient's frame."""
        to_gantry, up = POSITIONS[self.position]
        return np.stack([np.cross(to_gantry, up), to_gantry, up])

    @property
    def _voxel_size(self) -> np.ndarray:
        return np.array(self.placement.spacing)

    @property
    def _from_middle(self) -> np.ndarray:
        """The isocenter, in voxels from the template's middle."""
        return self.placement.to_indices(self.isocenter) - (np.array(self.placement.shape) - 1) / 2


def as_text(point: np.ndarray) -> str:
    return f"({', '.join(f'{value:z.1f}' for value in point)})"
