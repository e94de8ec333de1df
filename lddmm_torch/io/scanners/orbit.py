"""A real scanner as a circular geometry, plus the departures from it.

A *pose* is (4, 3): the source (for parallel rays, the direction to it), the detector's center, and the steps from one
column and from one row to the next, in the axes of a 3D `VectorBeam`. Departures are differences of poses at angle 0,
so they turn with the scanner, and still hold when an option replaces the angles or a distance.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from lddmm_torch.io.scanners.recording import Orientation, Recording
from lddmm_torch.tomography import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam

_NEGLIGIBLE = 0.1  # of a detector pixel; a circle serves more methods than free vectors do
_IN_PLANE = np.array([1.0, -1.0])  # y runs against the image's rows in 2D, and with them in 3D


def poses(geometry: Geometry) -> np.ndarray:
    """(views, 4, 3); a 2D geometry lies in the plane z = 0."""
    table = np.reshape(geometry.to_vectors().vectors, (-1, geometry.ndim + 1, geometry.ndim))
    if geometry.ndim == 3:
        return table
    lifted = np.pad(table * _IN_PLANE, ((0, 0), (0, 1), (0, 1)))
    lifted[:, 3, 2] = 1.0
    return lifted


def with_poses(geometry: Geometry, table: np.ndarray) -> VectorBeam:
    """The detector and the kind of beam of `geometry`, at other poses."""
    table = table if geometry.ndim == 3 else table[:, :3, :2] * _IN_PLANE
    return VectorBeam(table.reshape(len(table), -1), geometry.detector_shape, geometry.to_vectors().beam)


def turned(table: np.ndarray, angles_deg: Any) -> np.ndarray:
    """Poses (views or 1, 4, 3) after each has turned on by its angle."""
    angles = np.deg2rad(angles_deg)[:, None]
    x, y, z = np.moveaxis(table, -1, 0)
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack(np.broadcast_arrays(x * cos + y * sin, y * cos - x * sin, z), axis=-1)


def simplest(circle: Geometry, exact: VectorBeam) -> Geometry:
    """The circle if its rays are as good as the exact ones; else those, in as many dimensions as the circle has."""
    exact = with_poses(circle, poses(exact))
    ideal, real = poses(circle), poses(exact)
    rows, columns = (np.array((1, *circle.detector_shape))[-2:] - 1) / 2
    corners = np.array([(0, 1, *signs) for signs in itertools.product((-columns, columns), (-rows, rows))])
    pixels, moved = corners @ ideal, corners @ (real - ideal)
    if exact.beam == "cone":
        rays, source_moved = pixels - ideal[:, :1], (real - ideal)[:, :1]
    else:
        rays, source_moved = ideal[:, :1], (real - ideal)[:, :1] * columns * np.linalg.norm(ideal[0, 2])
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    across = max(np.linalg.norm(np.cross(rays, shift), axis=-1).max() for shift in (moved, source_moved))
    return circle if across <= _NEGLIGIBLE * np.linalg.norm(ideal[0, 2]) else exact


def nearest_circle(beam: VectorBeam) -> tuple[Geometry, np.ndarray]:
    """The circular geometry, without an offset along the columns, that comes near `beam`; and each view's offset."""
    table = poses(beam)
    angles = np.rad2deg(np.arctan2(-table[:, 2, 1], table[:, 2, 0]))
    at_zero = turned(table, -angles)
    pose = at_zero.mean(0)
    pose[1, 0] = 0.0
    return _circle(pose, angles, beam.detector_shape, beam.beam), at_zero[:, 1, 0]


def _circle(pose: np.ndarray, angles_deg: np.ndarray, shape: tuple[int, ...], beam: str) -> Geometry:
    """The circular geometry nearest to a pose at angle 0."""
    source, center, column_step, row_step = pose
    spacing = (float(np.linalg.norm(row_step)), float(np.linalg.norm(column_step)))[-len(shape) :]
    offset = (float(center[2]), float(center[0]))[-len(shape) :]
    if beam == "parallel":
        return ParallelBeam(angles_deg, shape, spacing, offset)
    kind = ConeBeam if len(shape) == 2 else FanBeam
    return kind(angles_deg, shape, float(source[1]), max(float(-center[1]), 0.0), spacing, offset)


def on_turntable(
    recording: Recording, pose: Any, beam: str, axis: Any = (0, 0, 1), pivot: Any = (0, 0, 0)
) -> Recording:
    """Give `recording` the geometry of a fixed `pose` and a turntable, as the Core Imaging Library (CIL) defines it.

    The object turns counterclockwise about `axis` through `pivot`. Its own frame has z along the axis and the source
    towards -y at angle 0, so a volume that CIL reconstructed is a template as it stands. The recording's `convention`
    leads to CIL's angles, and is extended here to lead to ours.
    """
    from scipy.spatial.transform import Rotation

    pose = np.array(pose, dtype=float)
    if not (np.isfinite([*pose, axis, pivot]).all() and np.any(axis) and pose[2:].any(axis=1).all()):
        raise ValueError(f"{recording.projections.frame.path} has a length that is zero or no number; export it again")
    pose[0 if beam == "cone" else 1 : 2] -= pivot
    pose = Rotation.align_vectors([(0, 0, 1)], [axis])[0].apply(pose)
    pose = turned(pose[None], [-np.rad2deg(np.arctan2(pose[0, 0], pose[0, 1]))])[0]
    pose[np.abs(pose) < 1e-12 * np.linalg.norm(pose, axis=1, keepdims=True)] = 0.0  # what rounding left
    orientation = Orientation(rows=bool(pose[3, 2] < 0), columns=bool(pose[2, 0] < 0))
    pose[2] *= -1 if orientation.columns else 1
    pose[3] *= -1 if orientation.rows else 1
    if beam == "parallel":
        pose[0] /= np.linalg.norm(pose[0])

    sign, offset = recording.convention
    convention = (sign, (offset + 180) % 360)
    shape = recording.projections.shape[1:]
    circle = _circle(pose, sign * np.asarray(recording.angles_deg) + convention[1], shape, beam)
    departures = pose - poses(_circle(pose, np.zeros(1), shape, beam))
    changes = [f"an angle a becomes {convention[1]:g}° {'+' if sign > 0 else '-'} a"]
    changes += [f"the {name} are reversed" for name in ("rows", "columns") if getattr(orientation, name)]
    recording = recording.noting(f"for the axes of CIL's volumes, {' and '.join(changes)}")
    return replace(recording, geometry=circle, convention=convention, orientation=orientation, departures=departures)
