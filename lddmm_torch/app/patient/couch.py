"""The rigid part of the motion, as the move of the couch that undoes it."""

import math
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.room import Room
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

_MOST_POINTS = 50_000  # that six numbers are fitted to
_MOST_VIEWS = 72  # that a share is counted on


def share_of_views(projector: Projector, indices: np.ndarray) -> np.ndarray:
    """For voxel indices (N, 3), the share of the views in which each falls on the detector."""
    beam = projector.geometry.to_vectors()
    from_middle = (indices - (np.array(projector.image_shape) - 1) / 2) * projector.pixel_size
    points = (from_middle - projector.isocenter)[:, ::-1]
    half_detector = np.array(beam.detector_shape[::-1])[:, None] / 2
    views, count = np.reshape(beam.vectors, (-1, 4, 3)), np.zeros(len(points))
    views = views[:: math.ceil(len(views) / _MOST_VIEWS)]
    for source, center, column_step, row_step in views:
        start, ray = (source, center - source) if beam.beam == "cone" else (center, source)
        parts = np.linalg.inv(np.stack([column_step, row_step, ray], 1)) @ (points - start).T
        count += (np.abs(parts[:2]) <= half_detector * (parts[2] if beam.beam == "cone" else 1)).all(0)
    return count / len(views)


def seen_tissue(
    motion: Motion, template: np.ndarray, projector: Projector, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About `most` places (N, 3) before and after, and their density times the share of the views that saw them."""
    density = resize(torch.from_numpy(template), motion.growth.shape).clamp(min=0).numpy()
    stride = math.ceil((density.size / most) ** (1 / 3))
    cells = stride * np.argwhere(density[::stride, ::stride, ::stride] > 0)
    planned = motion.centers(cells)
    found = planned + motion.forward.numpy()[:, *cells.T].T
    return planned, found, density[*cells.T] * share_of_views(projector, found)


def rigid_fit(planned: np.ndarray, found: np.ndarray, weights: np.ndarray) -> tuple[Rotation, np.ndarray, float]:
    """The turn, and the shift after it, that best take `found` to `planned`; and the root mean square that is left."""
    planned_middle, found_middle = np.average(planned, 0, weights), np.average(found, 0, weights)
    turn, distance = Rotation.align_vectors(planned - planned_middle, found - found_middle, weights / weights.sum())
    return turn, planned_middle - turn.apply(found_middle), float(distance)


def couch_shift(motion: Motion, template: np.ndarray, room: Room, projector: Projector) -> dict[str, Any]:
    """The turn about the isocenter and the shift after it that best take the `seen_tissue` back to the plan.

    The flow and the affine map share the motion, so the fit is to both together. Axes and signs are those of
    IEC 61217; the turn is Rz Rx Ry.
    """
    planned, found, weights = seen_tissue(motion, template, projector, _MOST_POINTS)
    if np.count_nonzero(weights) < 3:
        return {}
    return _figures(*rigid_fit(room.coordinates(planned), room.coordinates(found), weights))


def matched_shift(planned: np.ndarray, found: np.ndarray, weights: np.ndarray, room: Room) -> dict[str, Any]:
    """The shift that takes a structure's places back to the plan. A round tumor has no turn that views could show."""
    ways = room.coordinates(planned) - room.coordinates(found)
    shift = np.average(ways, 0, weights)
    return _figures(Rotation.identity(), shift, math.sqrt(np.average(np.square(ways - shift).sum(1), 0, weights)))


def _figures(turn: Rotation, shift: np.ndarray, remaining: float) -> dict[str, Any]:
    yaw, pitch, roll = turn.as_euler("ZXY", degrees=True).tolist()
    figures = dict(zip(("lateral_mm", "longitudinal_mm", "vertical_mm"), shift.tolist(), strict=True))
    return figures | {"pitch_deg": pitch, "roll_deg": roll, "yaw_deg": yaw, "remaining_mm": remaining}
