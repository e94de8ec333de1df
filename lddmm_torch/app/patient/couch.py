"""The rigid part of the motion, as the move of the couch that undoes it."""

import math

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.room import Room
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

_MOST_POINTS = 50_000  # that six numbers are fitted to


def share_of_views(projector: Projector, indices: np.ndarray) -> np.ndarray:
    """For voxel indices (N, 3), the share of the views in which each falls on the detector."""
    beam = projector.geometry.to_vectors()
    from_middle = (indices - (np.array(projector.image_shape) - 1) / 2) * projector.pixel_size
    points = (from_middle - projector.isocenter)[:, ::-1]
    half_detector = np.array(beam.detector_shape[::-1])[:, None] / 2
    views, count = np.reshape(beam.vectors, (-1, 4, 3)), np.zeros(len(points))
    for source, center, column_step, row_step in views:
        start, ray = (source, center - source) if beam.beam == "cone" else (center, source)
        parts = np.linalg.inv(np.stack([column_step, row_step, ray], 1)) @ (points - start).T
        count += (np.abs(parts[:2]) <= half_detector * (parts[2] if beam.beam == "cone" else 1)).all(0)
    return count / len(views)


def couch_shift(motion: Motion, template: np.ndarray, room: Room, projector: Projector) -> dict[str, float]:
    """The turn about the isocenter and the shift after it that best take the tissue back to where it was planned.

    The flow and the affine map share the motion, so the fit is to both together. Each place counts by its density and
    by the share of the views that saw it. Axes and signs are those of IEC 61217; the turn is Rz Rx Ry.
    """
    density = resize(torch.from_numpy(template), motion.growth.shape).clamp(min=0).numpy()
    stride = math.ceil((density.size / _MOST_POINTS) ** (1 / 3))
    cells = stride * np.argwhere(density[::stride, ::stride, ::stride] > 0)
    planned = motion.centers(cells)
    found = planned + motion.forward.numpy()[:, *cells.T].T
    weights = density[*cells.T] * share_of_views(projector, found)
    if np.count_nonzero(weights) < 3:
        return {}
    planned, found = room.coordinates(planned), room.coordinates(found)
    planned_middle, found_middle = np.average(planned, 0, weights), np.average(found, 0, weights)
    turn, distance = Rotation.align_vectors(planned - planned_middle, found - found_middle, weights / weights.sum())
    lateral, longitudinal, vertical = (planned_middle - turn.apply(found_middle)).tolist()
    yaw, pitch, roll = turn.as_euler("ZXY", degrees=True).tolist()
    return {
        "lateral_mm": lateral,
        "longitudinal_mm": longitudinal,
        "vertical_mm": vertical,
        "pitch_deg": pitch,
        "roll_deg": roll,
        "yaw_deg": yaw,
        "remaining_mm": float(distance),
    }
