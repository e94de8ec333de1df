"""Find the rotation axis on the detector."""

from typing import Any

import numpy as np
import torch

from lddmm_torch.tensors import at_least_single
from lddmm_torch.tomography.arguments import Array
from lddmm_torch.tomography.geometry import Geometry, _Circular
from lddmm_torch.tomography.shapes import check_sinogram_shape

_WIDEST_GAP_DEG = 5.0  # between views that are interpolated
_ENOUGH_VIEWS = 60
_LEAST_OPPOSITE_DEG = 2.0  # how far from opposite two views may be and still mirror each other


def estimate_detector_offset(sinogram: Any, geometry: Geometry) -> float:
    """The `detector_offset` along the columns that makes the views consistent, in the unit of `detector_spacing`.

    The rotation axis then projects to column `(columns - 1) / 2 - offset / spacing`. The geometry's own offset
    along the columns is ignored.

    If the scan measures some lines twice, from opposite sides, the estimate makes those values agree. The axis may
    lie anywhere on the detector. Otherwise it fits a sinusoid to the views' centers of mass, which needs three views
    over 90° or more, and the whole object in every view.

    Args:
        sinogram: line integrals of shape `geometry.sinogram_shape`, an array or a tensor. NaN marks dead pixels.
        geometry: a `ParallelBeam`, `FanBeam` or `ConeBeam`.
    """
    if not isinstance(geometry, _Circular) or geometry.batch_size is not None:
        raise ValueError("the detector offset can be estimated only for one ParallelBeam, FanBeam or ConeBeam scan")
    if isinstance(sinogram, torch.Tensor):
        sinogram = at_least_single(sinogram.detach()).cpu().numpy()
    check_sinogram_shape(np.shape(sinogram), geometry.sinogram_shape)
    if np.ndim(sinogram) > geometry.ndim:
        raise ValueError(f"the sinogram has shape {np.shape(sinogram)}: give one scan, without batch axes")
    profiles = _profiles(np.asarray(sinogram), geometry)
    if np.ptp(profiles, axis=1).max() == 0:
        raise ValueError("the views are constant, so they do not show the rotation axis; give detector_offset")
    spacing = float(np.atleast_1d(geometry.detector_spacing)[-1])
    # The tangent of a ray's angle to the central one grows by this much from bin to bin.
    divergence = spacing / sum(geometry._distances) if geometry._divergent else 0.0
    angles = np.array(geometry.angles_deg) % 360
    axis = _match_opposite_rays(profiles, angles, divergence)
    if axis is None:
        axis = _fit_centers_of_mass(profiles, angles, divergence)
    return float(((profiles.shape[1] - 1) / 2 - axis) * spacing)


def _profiles(sinogram: Array, geometry: _Circular) -> Array:
    """(views, columns): the mean of the rows that lie near the plane of the orbit, with dead pixels filled in."""
    rows = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
    if geometry._divergent and geometry.ndim == 3:
        count = rows.shape[1]
        distance = np.abs(
            np.arange(count) - (count - 1) / 2 + geometry.detector_offset[0] / geometry.detector_spacing[0]
        )
        rows = rows[:, distance <= distance.min() + max(0.5, count / 16)]
    alive = np.isfinite(rows)
    counts = alive.sum(1)
    if not counts.any(1).all():
        raise ValueError(f"view {counts.any(1).argmin()} has no finite value; leave it out")
    means = np.where(alive, rows, 0).sum(1, dtype=np.float64) / np.maximum(counts, 1)
    bins = np.arange(means.shape[1])
    return np.stack([np.interp(bins, bins[good], mean[good]) for mean, good in zip(means, counts > 0, strict=True)])


def _match_opposite_rays(profiles: Array, angles: Array, divergence: float) -> float | None:
    """The ray at fan angle γ in view θ is the ray at -γ in view θ + 180° - 2γ. None if too few such pairs exist."""
    order = angles.argsort()
    profiles, angles = profiles[order], angles[order]
    views, columns = profiles.shape
    bins = np.arange(columns)
    ring = np.concatenate([angles[-1:] - 360, angles, angles[:1] + 360])

    def opposites(which: Any, from_axis: Array) -> tuple[Any, Array, Any]:
        """For each ray: where in `ring` the view after its opposite is, that view's share, and if it is near enough."""
        opposite = (angles[which, None] + 180 - 2 * np.rad2deg(np.arctan(from_axis * divergence))) % 360
        after = np.searchsorted(ring, opposite, side="right").clip(max=views + 1)
        behind, gap = opposite - ring[after - 1], np.maximum(ring[after] - ring[after - 1], 1e-12)
        dense = gap <= _WIDEST_GAP_DEG
        paired = dense | (np.minimum(behind, gap - behind) <= _LEAST_OPPOSITE_DEG)
        return after, np.where(dense, behind / gap, (behind / gap).round()), paired

    (chosen,) = np.nonzero(opposites(slice(None), np.linspace(-0.5, 0.5, 33) * columns)[2].any(1))
    chosen = chosen[:: max(1, len(chosen) // _ENOUGH_VIEWS)]

    spread = profiles.var()

    def mismatch(axis: float) -> float:
        mirrored = 2 * axis - bins
        seen = (mirrored >= 0) & (mirrored <= columns - 1)
        after, share, paired = opposites(chosen, bins[seen] - axis)
        if paired.sum() < max(1, seen.sum()):
            return np.inf
        column = mirrored[seen].round().astype(int)
        theirs = (1 - share) * profiles[(after - 2) % views, column] + share * profiles[(after - 1) % views, column]
        ours, theirs = profiles[chosen][:, seen][paired], theirs[paired]
        # One unrelated pair is counted in, so that a narrow overlap or one of air alone proves nothing.
        unrelated = spread / len(ours)
        return float((np.mean((ours - theirs) ** 2) + unrelated) / (ours.var() + theirs.var() + unrelated))

    # At whole and half bins the mirror image needs no interpolation, which would smooth noise and bias the minimum.
    candidates = np.arange(2 * columns - 1) / 2
    stride = max(1, columns // 128)
    near = stride * int(np.argmin([mismatch(axis) for axis in candidates[::stride]]))
    candidates = candidates[max(0, near - stride - 1) : near + stride + 2]
    costs = np.array([mismatch(axis) for axis in candidates])
    best = int(costs.argmin())
    # Unrelated values have a mismatch of 1.
    if not 0 < best < len(costs) - 1 or not np.isfinite(costs[best - 1 : best + 2]).all() or costs[best] > 0.25:
        return None
    left, middle, right = costs[best - 1 : best + 2]
    return float(candidates[best] + 0.25 * (left - right) / max(left - 2 * middle + right, 1e-300))


def _fit_centers_of_mass(profiles: Array, angles: Array, divergence: float) -> float:
    """The object's center of mass projects to axis + a cos θ + b sin θ: exactly for parallel rays, else nearly."""
    ring = np.sort(angles)
    span = 360 - np.diff(ring, append=ring[0] + 360).max()
    if len(np.unique(angles)) < 3 or span < 90 - 1e-6:
        raise ValueError(
            "the rotation axis cannot be found from these views: it takes two opposite ones, or three over 90°; "
            "give detector_offset"
        )
    columns = profiles.shape[1]
    edge = max(1, columns // 50)
    edges = np.stack([profiles[:, :edge].mean(1), profiles[:, -edge:].mean(1)])
    values = profiles - np.median(edges)
    mass = values.sum(1)
    if mass.min() <= 0 or np.abs(edges).max() > 0.15 * np.abs(profiles).max():
        raise ValueError(
            "the rotation axis cannot be found: no opposite views match, and the views do not fall to zero at both "
            "edges of the detector; give detector_offset"
        )
    centers = values @ np.arange(columns) / mass
    cos, sin = np.cos(np.deg2rad(angles)), np.sin(np.deg2rad(angles))
    depth = np.ones_like(cos)
    for _ in range(5):  # a point source magnifies the center of mass by its depth, which the last fit gives
        axis, x, y = np.linalg.lstsq(np.stack([np.ones_like(cos), cos / depth, sin / depth], 1), centers, rcond=None)[0]
        depth = 1 + divergence * (y * cos - x * sin)
    return float(axis)
