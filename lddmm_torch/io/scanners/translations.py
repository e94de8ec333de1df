"""Following a sample whose stage moved during the scan.

Beamlines differ in which motor runs across the beam, and in its sign. So each reading of a motor is tested against
the views' centers of mass, which follow a sinusoid along the columns and stay put along the rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

_CLEARLY_BETTER = 0.5  # the ratio of residuals at which the data overrule the usual reading
_MOVES = 0.05  # of a detector pixel


def stage_departures(
    translations: Mapping[str, np.ndarray], motors: tuple[str, str], kept: np.ndarray, sinogram: np.ndarray, circle: Any
) -> tuple[np.ndarray, list[str]]:
    """The departures (see `orbit`) of the `kept` views, which `sinogram` and `circle` describe, and notes.

    `translations` are in the unit of the geometry, and `motors` names those that should run across the beam and up.
    """
    angles = np.deg2rad(circle.angles_deg)
    source, detector = (getattr(circle, name, None) for name in ("source_distance", "detector_distance"))
    shrink = source / (source + detector) if source else 1.0
    spacing, offset = np.atleast_1d(circle.detector_spacing) * shrink, np.atleast_1d(circle.detector_offset) * shrink
    moving = {name: values for name, values in translations.items() if np.ptp(values) > _MOVES * spacing.min()}
    swings = {name: values[kept] - values.mean() for name, values in moving.items()}
    shifts, notes, used = np.zeros((len(kept), 3)), list[str](), set[str]()

    def follow(axis: int, model: np.ndarray, usual: tuple[str, int]) -> tuple[np.ndarray, str, int]:
        seen = _centers(sinogram, axis) * spacing[axis] + offset[axis]
        readings = [(name, sign) for name in swings if name not in used for sign in (1, -1)]
        misfits = {("", 0): _residual(seen, model)}
        misfits |= {(name, sign): _residual(seen - sign * swings[name], model) for name, sign in readings}
        best, fallback = min(misfits, key=misfits.__getitem__), usual if usual in misfits else ("", 0)
        has_evidence = len(seen) > model.shape[1] + 1
        name, sign = best if has_evidence and misfits[best] < _CLEARLY_BETTER * misfits[fallback] else fallback
        if name:
            used.add(name)
            towards = f"{'higher' if sign > 0 else 'lower'} {'columns' if axis == -1 else 'rows'}"
            swing = f"{np.ptp(moving[name]) / spacing[axis]:.3g} pixels"
            notes.append(f"the rays follow sample/{name}, which moves the sample by {swing}, towards {towards}")
        return seen, name, sign

    sinusoid = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    seen, name, sign = follow(-1, sinusoid, (motors[0], 1))
    shifts[:, 0] = sign * swings[name] if name else 0.0
    # A motor's zero is seldom the detector's center, so its mean counts only if the views show the axis there.
    name = name or motors[0]
    if name in translations and len(seen) > 3:
        axis_at, mean = np.linalg.lstsq(sinusoid, seen - shifts[:, 0])[0][0], translations[name].mean()
        mean = sign * mean if sign else np.copysign(mean, axis_at)
        if abs(axis_at - mean) < _CLEARLY_BETTER * min(abs(axis_at), abs(mean)):
            shifts[:, 0] += mean
            notes += [] if name in used else [f"sample/{name} puts the axis {mean / spacing[-1]:.3g} pixels off center"]
            used.add(name)
    if sinogram.ndim == 3:
        _, name, sign = follow(-2, sinusoid[:, :1], (motors[1], -1))
        shifts[:, 2] = sign * swings[name] if name else 0.0
    for name in sorted(translations.keys() - used):
        how = (
            "changes, but the views do not follow it" if name in moving else f"is {translations[name][0]:g} throughout"
        )
        notes.append(f"sample/{name} {how}; it is not applied")
    departures = np.zeros((len(kept), 4, 3))
    departures[:, 0 if source else 1 : 2] = -shifts[:, None]
    return departures, notes


def _centers(sinogram: np.ndarray, axis: int) -> np.ndarray:
    """Each view's center of mass along a detector axis, in pixels from the middle."""
    profiles = np.moveaxis(sinogram, axis, 1).reshape(len(sinogram), sinogram.shape[axis], -1).mean(-1, dtype=float)
    positions = np.arange(profiles.shape[1]) - (profiles.shape[1] - 1) / 2
    masses = profiles.sum(1)
    return np.divide(profiles @ positions, masses, out=np.zeros_like(masses), where=masses != 0)


def _residual(values: np.ndarray, model: np.ndarray) -> float:
    return float(np.linalg.norm(values - model @ np.linalg.lstsq(model, values)[0]))
