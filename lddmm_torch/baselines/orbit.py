"""The circle that a scan's rays turn on, and how its views share the lines through the object."""

import math
from dataclasses import dataclass

import numpy as np

from lddmm_torch.tomography import Geometry

_TAPER = math.radians(20)  # over which views fade out towards a missing range of angles
_WOBBLE = 0.1  # the share of the radius, and the angle in radians, by which a view may depart from the circle


@dataclass(frozen=True, eq=False)
class Orbit:
    """Views on virtual detectors that pass through the center of rotation. Points are (x, y, z), as in 3D vectors.

    Attributes:
        center: (3,), of rotation.
        axis: (3,), a unit vector.
        angles: (views,) in radians. They grow as those of a `FanBeam` do, if seen from the side that makes it so.
        divergence: (views,), one over the source's distance; 0 for parallel rays.
        to_source: (views, 3), the detector's unit normal.
        middle: (views, 3), the detector's middle from the center.
        steps: (views, 2, 3), from one row and from one column to the next.
        foot: (views, 3), the detector's point that is nearest to the source, from the center.
    """

    center: np.ndarray
    axis: np.ndarray
    angles: np.ndarray
    divergence: np.ndarray
    to_source: np.ndarray
    middle: np.ndarray
    steps: np.ndarray
    foot: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        """(views, 2), of rows and columns."""
        return np.linalg.norm(self.steps, axis=-1)

    def ray_weights(self, bins: int) -> np.ndarray:
        """(views, bins): the angle that a view stands for, times each ray's share of its line."""
        step, offset = self.spacing[:, 1].mean(), _dot(self.middle, _unit(self.steps[:, 1])).mean()
        positions = (np.arange(bins) - (bins - 1) / 2) * step + offset
        return _ray_weights(self.angles, positions, step, self.divergence.mean())


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first * second).sum(-1, keepdims=True)


def _in_space(geometry: Geometry) -> np.ndarray:
    """The vectors (views, 4, 3). A 2D scan becomes one row of a 3D scan, whose y runs with the image's rows."""
    table = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    if geometry.ndim == 3:
        return table
    vectors = np.pad(table * (1, -1), ((0, 0), (0, 1), (0, 1)))
    vectors[:, 3, 2] = 1
    return vectors


def _center_of(sources: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The center of the circle through the sources; the origin's foot in their plane if they are too few to tell."""
    height = _dot(sources, axis).mean() * axis
    flat = sources - _dot(sources, axis) * axis
    squares = _dot(flat, flat)[:, 0]
    center, _, rank, _ = np.linalg.lstsq(2 * (flat - flat.mean(0)), squares - squares.mean(), rcond=1e-6)
    return height + center if rank == 2 else height


def orbit_of(geometry: Geometry) -> Orbit | None:
    """None unless the views turn about one axis, which lies along the detector's columns."""
    source, middle, column_step, row_step = _in_space(geometry).swapaxes(0, 1)
    steps = np.stack([row_step, column_step], 1)
    to_source = _unit(np.cross(column_step, row_step) if geometry._divergent else source)
    in_plane = np.concatenate([to_source, _unit(column_step)])
    axis = np.linalg.eigh(in_plane.T @ in_plane)[1][:, 0]
    departures = [in_plane @ axis]
    if geometry._divergent:
        center = _center_of(source, axis)
        source, middle = source - center, middle - center
        to_source *= np.sign(_dot(to_source, source - middle))
        distance, outward = _dot(source, to_source), _unit(source)
        departures += [np.linalg.norm(outward - to_source, axis=-1), distance[:, 0] / distance.mean() - 1]
        shrink = distance / _dot(source - middle, to_source)
        middle, steps = source + shrink * (middle - source), steps * shrink[:, None]
        divergence, foot = 1 / distance[:, 0], source - distance * to_source
    else:
        center, outward, divergence, foot = np.zeros(3), to_source, np.zeros(len(source)), np.zeros_like(source)
        middle = middle - _dot(middle, to_source) * to_source
        steps = steps - _dot(steps, to_source[:, None]) * to_source[:, None]
    if not np.abs(np.concatenate(departures)).max() <= _WOBBLE:
        return None
    sideways = _unit(np.cross(axis, outward[0]))
    sideways *= np.sign(sideways @ column_step[0])
    angles = np.arctan2(outward @ sideways, outward @ outward[0])
    return Orbit(center, axis, angles, divergence, to_source, middle, steps, foot)


def _ray_weights(angles: np.ndarray, positions: np.ndarray, step: float, divergence: float) -> np.ndarray:
    order = np.argsort(angles % math.tau)
    starts = angles[order] % math.tau
    gaps = np.diff(starts, append=starts[0] + math.tau)
    inner = np.sort(gaps[gaps > 1e-6])[:-1]
    usual = inner.mean() if inner.size else math.pi
    missing = (gaps > 1.5 * usual) & ((gaps == gaps.max()) | (gaps > max(4 * usual, _TAPER)))
    spans = np.where(missing, usual, gaps)
    arcs = np.empty_like(angles)
    arcs[order] = (spans + np.roll(spans, 1)) / 2

    def fade(distance: np.ndarray) -> np.ndarray:
        return np.sin(np.clip(distance, 0, 1) * math.pi / 2) ** 2

    def seen_at_angle(theta: np.ndarray) -> np.ndarray:
        seen = np.ones_like(theta)
        for start, gap in zip(starts[missing], gaps[missing], strict=True):
            from_middle = abs((theta - start - gap / 2 + math.pi) % math.tau - math.pi)
            seen *= fade((from_middle - (gap - usual) / 2) / _TAPER)
        return seen

    def seen_at_position(u: np.ndarray) -> np.ndarray:
        low, high = positions[0] - step / 2, positions[-1] + step / 2
        return fade(np.minimum(u - low, high - u) / max(min(-low, high), step))

    direct, opposite = seen_at_angle(angles), angles[:, None] + math.pi - 2 * np.arctan(divergence * positions)
    total = np.sum(arcs * direct / (direct + seen_at_angle(angles + math.pi)))
    this, other = direct[:, None] * seen_at_position(positions), seen_at_angle(opposite) * seen_at_position(-positions)
    return arcs[:, None] * this / (this + other) * (math.pi / total)
