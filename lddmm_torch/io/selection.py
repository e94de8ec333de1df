"""Choosing views, cropping and binning the detector, and the geometry that results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lddmm_torch.tomography import FanBeam, Geometry, ParallelBeam, VectorBeam

Views = int | slice | str | Sequence[int] | np.ndarray | None
Rows = int | slice | str | None

_FAN_TILT_DEG = 1.0  # up to here a detector row of a cone beam passes for the central fan


def _slice(text: str, what: str) -> int | slice:
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
        return int(text) if len(parts) == 1 else slice(*parts)
    except (ValueError, TypeError):
        raise ValueError(f"{what} is {text!r}; give a whole number or start:stop:step") from None


def view_indices(views: Views, count: int, angles_deg: np.ndarray | None) -> np.ndarray:
    """The chosen views among `count`; see `Scan.select_views`."""
    views = _slice(views, "views") if isinstance(views, str) else slice(None) if views is None else views
    if isinstance(views, slice):
        indices = np.arange(count)[views]
    elif isinstance(views, int | np.integer):
        if not 1 <= views <= count:
            raise ValueError(f"{views} views were asked for, and the scan has {count}; choose 1 to {count}")
        places = np.arange(views, dtype=float)
        is_full_turn = angles_deg is not None and count > 1 and 359 <= np.ptp(angles_deg) * count / (count - 1) < 400
        if is_full_turn and views % 2 == 0:
            places[views // 2 :] += 0.5
        indices = (places * count / views).astype(int)
    else:
        indices = np.asarray(views)
    if indices.size == 0:
        raise ValueError(f"views={views} selects none of the {count} views; choose indices from 0 to {count - 1}")
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count:
        raise ValueError(f"views must be indices, not angles; choose whole numbers from 0 to {count - 1}")
    return indices % count


def check_matches(geometry: Geometry, shape: tuple[int, ...]) -> None:
    """Raise unless `geometry` describes a sinogram of `shape`."""
    expected = tuple(geometry.sinogram_shape)
    check_views(shape, expected[0], "views in the geometry")
    if expected != shape:
        raise ValueError(f"the scan has shape {shape} and the geometry {expected}; set detector_shape to {shape[1:]}")


def check_views(shape: tuple[int, ...], count: int, what: str, if_transposed: str | None = None) -> None:
    """Raise unless a sinogram of `shape` has `count` views."""
    if count == shape[0]:
        return
    if if_transposed and count in shape[1:]:
        cure = if_transposed
    elif count == shape[1]:
        cure = "it looks transposed: set transpose=true"
    elif count == shape[-1]:
        cure = "the views seem to be on the last axis: set transpose=[2,0,1]"
    else:
        cure = "give one for each view" + (" (is the end point counted?)" if abs(count - shape[0]) == 1 else "")
    raise ValueError(f"the scan of shape {shape} has {shape[0]} views, but there are {count} {what}; {cure}")


def geometry_of_views(geometry: Any, indices: np.ndarray) -> Geometry:
    """The geometry of some views."""
    if isinstance(geometry, VectorBeam):
        return replace(geometry, vectors=np.asarray(geometry.vectors)[..., indices, :])
    return replace(geometry, angles_deg=np.asarray(geometry.angles_deg)[..., indices])


@dataclass(frozen=True)
class Window:
    """Along each detector axis: of `full` pixels, `size` groups of `factor` are kept from `start` on."""

    full: tuple[int, ...]
    start: tuple[int, ...]
    size: tuple[int, ...]
    factor: tuple[int, ...]

    @classmethod
    def of(cls, detector: tuple[int, ...], rows: Rows = None, binning: int | Sequence[int] = 1) -> "Window":
        """See `Scan.select_rows` and `Scan.binned`."""
        start, extent = [0] * len(detector), list(detector)
        if rows is not None:
            if len(detector) == 1:
                raise ValueError("the scan is 2D and has no detector rows to choose from; leave rows unset")
            chosen = _slice(rows, "rows") if isinstance(rows, str) else rows
            if isinstance(chosen, int | np.integer) and -detector[0] <= int(chosen) < detector[0]:
                chosen = slice(int(chosen), int(chosen) + 1 or None)
            kept = range(detector[0])[chosen] if isinstance(chosen, slice) else range(0)
            if not kept or kept.step != 1:
                raise ValueError(f"rows is {rows!r}; give one row or start:stop within 0:{detector[0]}")
            start[0], extent[0] = kept.start, len(kept)
        factor = np.array(binning, ndmin=1)
        if factor.dtype.kind in "iu" and factor.shape == (1,) and len(detector) == 2:
            factor = np.array([min(factor[0], extent[0]), factor[0]])
        if (
            factor.dtype.kind not in "iu"
            or factor.shape != (len(detector),)
            or np.any((factor < 1) | (factor > extent))
        ):
            raise ValueError(f"binning is {binning}; give a whole number from 1 to the detector's size {tuple(extent)}")
        return cls(detector, tuple(start), tuple((extent // factor).tolist()), tuple(factor.tolist()))

    @property
    def rows(self) -> slice:
        """What to read of a view's first axis: the kept rows, or everything of a 2D scan's view."""
        return (
            slice(self.start[0], self.start[0] + self.size[0] * self.factor[0]) if len(self.full) == 2 else slice(None)
        )

    def shape(self, geometry: Geometry | None) -> tuple[int, ...]:
        """The new detector's shape. One row is a 2D scan, unless free vectors may lead it out of its plane."""
        return self.size[1:] if self.size[:-1] == (1,) and not isinstance(geometry, VectorBeam) else self.size

    def _mean(self, view: np.ndarray) -> np.ndarray:
        pairs = list(zip(self.size, self.factor, strict=True))
        groups = view[tuple(slice(size * factor) for size, factor in pairs)].reshape(np.ravel(pairs))
        return groups.mean(axis=tuple(range(1, groups.ndim, 2)), dtype=np.float64)

    def bin(self, view: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of each group in one view, already cut to `rows`, and its mean weight."""
        plain = self._mean(view)
        if weights is None:
            return plain, np.ones_like(plain)
        total = self._mean(weights)
        return np.divide(self._mean(view * weights), total, out=plain, where=total > 0), total

    def apply(self, geometry: Any) -> Geometry:
        """The geometry whose pixels lie at the centers of the groups."""
        factor = np.array(self.factor)
        shift = self.start + (factor * self.size - self.full) / 2  # of the detector's center, in old pixels
        shape = self.shape(geometry)
        if shape == self.full:
            return geometry
        if isinstance(geometry, VectorBeam):
            vectors = np.array(geometry.vectors, dtype=float)
            _, center, *steps = np.split(vectors, 2 + len(shape), axis=-1)  # views into `vectors`
            for step, distance, scale in zip(steps, shift[::-1], factor[::-1], strict=True):
                center += distance * step
                step *= scale
            return replace(geometry, vectors=vectors, detector_shape=shape)
        spacing = np.broadcast_to(geometry.detector_spacing, factor.shape)
        offset = np.atleast_1d(geometry.detector_offset)
        offset = np.pad(offset, (len(factor) - len(offset), 0)) + shift * spacing
        spacing = spacing * factor
        if len(shape) == 2:
            spacings, offsets = tuple(spacing.tolist()), tuple(offset.tolist())
            return replace(geometry, detector_shape=shape, detector_spacing=spacings, detector_offset=offsets)
        line = float(spacing[-1]), float(offset[-1])
        if isinstance(geometry, ParallelBeam):
            return ParallelBeam(geometry.angles_deg, shape[0], *line)
        tilt = np.rad2deg(np.arctan2(abs(offset[0]), geometry.source_distance + geometry.detector_distance))
        if len(offset) == 2 and tilt > _FAN_TILT_DEG and abs(offset[0]) > spacing[0]:
            raise ValueError(
                f"this row is {tilt:.1f}° off the cone's central plane; choose the central row, or several"
            )
        return FanBeam(geometry.angles_deg, shape[0], geometry.source_distance, geometry.detector_distance, *line)
