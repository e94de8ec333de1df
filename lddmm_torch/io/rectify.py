"""Resampling sheared or unevenly spaced slices to the rectangular grid that a projector needs."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import check_fits, damaged
from lddmm_torch.io.placement import Placement

# In voxels. Headers hold rounded decimals, so smaller departures from a rectangular grid are no reason to resample.
_UNEVEN, _SHEARED = 0.1, 0.25
_WIDEST_GAP = 8  # usual steps; a straight line across more would invent whole organs
_EMPTY = 0.05  # of the range of values: a margin below this holds only air and noise


def rectify(
    path: Path, array: np.ndarray, placement: Placement, origins: np.ndarray | None, is_labels: bool
) -> tuple[np.ndarray, Placement, list[str]]:
    """The array on a grid of orthogonal, even steps; that grid; and notes. The slices' planes are kept.

    `origins` is the first voxel of each slice, ascending, where the file gives each its own.
    """
    if not placement.is_sound():
        raise damaged(path, "its positions and spacing make no grid")
    grid, notes = placement.as_volume(), []
    volume = array.reshape(grid.shape)
    if origins is None:
        origins = grid.origin + np.arange(len(volume))[:, None] * grid.steps[0]
    steps = _orthogonal(grid.steps)
    normal = steps[0] / np.linalg.norm(steps[0])
    heights = (origins - origins[0]) @ normal
    middle = origins.mean(axis=0) + (volume.shape[1] - 1) / 2 * (grid.steps[1] - steps[1])
    upright = Placement(middle - heights.mean() * normal, steps, grid.shape)

    plane = upright.along((1, 2))
    starts, ends = plane.to_indices(origins), plane.to_indices(origins + (volume.shape[1] - 1) * grid.steps[1])
    reach = np.abs([starts, ends - (volume.shape[1] - 1, 0)]).max(axis=(0, 1))
    if reach.max() > _SHEARED:
        wide = [len(volume), *(int(size) for size in volume.shape[1:] + 2 * reach)]
        check_fits(path, wide, 2 * volume.itemsize, "its slices are shifted far apart, so check their positions")
        _warn_of_shear(path, grid)
        volume, margins = _unshear(volume, starts, (ends - starts)[0, 1], np.ceil(reach).astype(int), is_labels)
        upright = Placement(upright.to_physical([0, *-margins]), steps, volume.shape)
        notes.append(f"{path.name} was resampled to a rectangular grid of {volume.shape[1]} × {volume.shape[2]} pixels")
    else:
        upright = replace(upright, origin=origins[0])

    step = float(np.linalg.norm(steps[0]))
    if np.abs(heights - step * np.arange(len(heights))).max() > _UNEVEN * step:
        volume, step = _even_out(path, volume, heights, is_labels)
        upright = Placement(upright.origin, np.array([step * normal, *steps[1:]]), volume.shape)
        notes.append(f"the {len(heights)} slices of {path.name} were resampled to {len(volume)}, {step:g} mm apart")
    return (volume, upright, notes) if array.ndim == 3 else (volume[0], upright.along((1, 2)), notes)


def _orthogonal(steps: np.ndarray) -> np.ndarray:
    """Gram–Schmidt from the last axis to the first, without changing the scale."""
    steps = steps.copy()
    for axis, later in ((1, 2), (0, 2), (0, 1)):
        steps[axis] -= steps[later] * (steps[axis] @ steps[later]) / (steps[later] @ steps[later])
    return steps


def _warn_of_shear(path: Path, grid: Placement) -> None:
    units = grid.steps / np.array(grid.spacing)[:, None]
    angle = math.degrees(math.asin(np.abs(np.triu(units @ units.T, 1)).max()))
    cause = f"are sheared by {angle:.1f}° (gantry tilt)" if angle >= 0.05 else "are shifted against each other (shear)"
    warnings.warn(f"The slices of {path} {cause}; they were resampled to a rectangular grid.", stacklevel=1)


def _unshear(
    volume: np.ndarray, starts: np.ndarray, drift: float, margins: np.ndarray, is_labels: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Put each slice's first pixel at `starts`, and its last row `drift` columns further than its first.

    The grid grows by `margins` on both sides, unless nothing lies there. Returns the volume and the margins kept.
    """
    from scipy.ndimage import affine_transform

    air = 0.0 if is_labels else float(volume.min())
    matrix = np.array([[1, 0], [-drift / max(volume.shape[1] - 1, 1), 1]])
    wide = np.empty((len(volume), *(volume.shape[1:] + 2 * margins)), volume.dtype)
    for source, start, result in zip(volume, starts, wide, strict=True):
        offset = -matrix @ (start + margins)
        affine_transform(
            source, matrix, offset, output=result, order=int(not is_labels), mode="grid-constant", cval=air
        )
    filled = (wide != 0 if is_labels else wide > air + _EMPTY * np.ptp(volume)).any(axis=0)
    for axis, margin in enumerate(margins):
        lines = filled.any(axis=1 - axis)
        if margin and not (lines[:margin].any() or lines[-margin:].any()):
            wide, margins[axis] = wide.take(range(margin, len(lines) - margin), axis + 1), 0
    return wide, margins


def _even_out(path: Path, volume: np.ndarray, heights: np.ndarray, is_labels: bool) -> tuple[np.ndarray, float]:
    """Slices at about the usual distance from the first height to the last, and that distance."""
    gaps = np.diff(heights)
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    cause = (
        f"The slices of {path} lie {gaps.min():g} to {gaps.max():g} mm apart, so they are uneven or some are missing"
    )
    if gaps.max() > _WIDEST_GAP * usual:
        raise ValueError(f"{cause}; the widest gap cannot be filled, so complete the series or keep one part of it")
    warnings.warn(f"{cause}; the gaps were filled by interpolation.", stacklevel=1)
    wanted, step = np.linspace(0, heights[-1], round(heights[-1] / usual) + 1, retstep=True)
    even = np.empty((len(wanted), *volume.shape[1:]), volume.dtype)
    for result, place in zip(even, np.interp(wanted, heights, np.arange(len(heights))).tolist(), strict=True):
        below = min(int(place), len(volume) - 2)
        share = round(place - below, 0 if is_labels else 4)
        result[...] = (1 - share) * volume[below] + share * volume[below + 1]
    return even, float(step)
