"""The geometry of a scan: the file's or the caller's, reduced with the scan, and with the file's corrections."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.io.scanners.orbit import poses, simplest, turned, with_poses
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.scanners.translations import stage_departures
from lddmm_torch.io.selection import Window, check_matches, check_views, geometry_of_views
from lddmm_torch.tomography import Geometry, VectorBeam

GeometryMaker = Callable[[Any, Any], Geometry]


def acquisition(
    recording: Recording,
    shape: tuple[int, ...],
    angles_deg: ArrayLike | None,
    geometry: Geometry | GeometryMaker | None,
) -> tuple[np.ndarray | None, Geometry | None]:
    """The angles and the geometry of the whole scan, whose views have `shape`."""
    angles = recording.angles_deg if angles_deg is None else np.array(angles_deg, dtype=float, ndmin=1)
    if angles is not None:
        angles = recording.convention[0] * angles + recording.convention[1]
    if angles_deg is None and hasattr(geometry, "angles_deg") and isinstance(geometry, Geometry):
        angles = np.array(geometry.angles_deg)
    if angles is not None:
        if angles.ndim != 1 or not np.isfinite(angles).all():
            raise ValueError("the angles are not one list of finite numbers; give one angle for each view")
        check_views(shape, len(angles), "angles")
    if callable(geometry):
        geometry = geometry(angles, shape[1] if len(shape) == 2 else shape[1:])
    else:
        known: Any = geometry or recording.geometry
        geometry = replace(known, angles_deg=angles) if hasattr(known, "angles_deg") else known
    if geometry is not None:
        check_matches(geometry, shape)
    return np.array(geometry.angles_deg) if hasattr(geometry, "angles_deg") else angles, geometry


def reduced_geometry(
    recording: Recording, whole: Geometry, indices: np.ndarray, window: Window, sinogram: np.ndarray
) -> tuple[Geometry, tuple[str, ...]]:
    """The geometry of the reduced `sinogram`, and notes. It has free vectors if the file's rays leave the circle."""
    chosen: Any = geometry_of_views(whole, indices)
    circle = window.apply(chosen)
    if recording.departures is None and not recording.translations:
        return circle, ()
    name = recording.projections.frame.path.name
    if isinstance(whole, VectorBeam):
        return circle, (f"the vectors replace the shifts and tilts that {name} gives",)

    departures, notes = np.zeros((len(indices), 4, 3)), list[str]()
    if recording.departures is not None:
        departures += recording.departures[indices % len(recording.departures)]
    if recording.translations:
        unit = _millimeter(recording, whole)
        translations = {motor: positions * unit for motor, positions in recording.translations.items()}
        moved, notes = stage_departures(translations, recording.motors, indices, sinogram, circle)
        departures += moved
    exact: Any = window.apply(with_poses(chosen, poses(chosen) + turned(departures, chosen.angles_deg)))
    if circle.ndim < exact.ndim:
        table = poses(exact)
        rise = np.ptp(table[:, 1, 2]) + np.abs(table[:, 2, 2]).max() * sinogram.shape[-1]
        if (rows := rise / np.linalg.norm(table[0, 3])) > 1:
            notes.append(f"by the shifts and tilts in {name} this row wanders over {rows:.3g} rows, which 2D ignores")
    geometry = simplest(circle, exact)
    if isinstance(geometry, VectorBeam) and not recording.translations:
        notes.append(f"the rays follow the shifts and tilts that {name} gives")
    return geometry, tuple(notes)


def _millimeter(recording: Recording, circle: Any) -> float:
    """In the unit of the geometry. A parallel beam whose bins are 1 wide counts in pixels."""
    in_pixels = np.ravel(circle.detector_spacing)[-1] == 1 and not hasattr(circle, "source_distance")
    return 1 / recording.spacing[-1] if in_pixels and recording.spacing else 1.0
