"""Reading a scan a view at a time, so that only what is kept has to fit in memory."""

import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.io.air import check_air, normalize_air
from lddmm_torch.io.calibration import Calibration, calibrate
from lddmm_torch.io.files import StrPath, check_fits, existing
from lddmm_torch.io.folders import is_picture
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.names import matching
from lddmm_torch.io.preprocess import FlatField, fill_in
from lddmm_torch.io.scan import Scan
from lddmm_torch.io.scan_formats import open_recording
from lddmm_torch.io.scan_geometry import GeometryMaker, acquisition, reduced_geometry
from lddmm_torch.io.scanners.orbit import poses
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.selection import Rows, Views, Window, geometry_of_views, view_indices
from lddmm_torch.io.stored import Stored
from lddmm_torch.tomography import Geometry

Values = Literal["auto", "line_integrals", "transmission", "counts"]
Frames = StrPath | Sequence[StrPath] | ArrayLike | None

_MOST_BAD_PIXELS = 0.1  # the share of a detector that a map of its bad pixels may mark


def read_scan(
    path: StrPath | Recording,
    key: str | None = None,
    *,
    angles_deg: ArrayLike | None = None,
    geometry: Geometry | GeometryMaker | None = None,
    values: Values = "auto",
    flats: Frames = None,
    darks: Frames = None,
    weights: StrPath | ArrayLike | None = None,
    mask: StrPath | ArrayLike | None = None,
    transpose: bool | Sequence[int] = False,
    views: Views = None,
    rows: Rows = None,
    binning: int | Sequence[int] = 1,
    flip: Literal["rows", "columns", "both"] | None = None,
    normalize: bool | None = None,
) -> Scan:
    """Read projections and turn them into line integrals, -log((counts - dark) / (flat - dark)).

    All arguments describe the whole stored scan, and replace what the file itself says; `views`, `rows` and `binning`
    then reduce it. NaN, infinite, dead and masked values get weight 0 and their neighbors' value.

    Args:
        path: A scanner's file or description, an array or image file, or a folder of projections; the manual
            lists the layouts.
        key: Which of several arrays or scans; for a folder, a pattern of file names.
        angles_deg: One for each stored view, counted as the scanner counts them.
        geometry: A geometry, or a function of `(angles_deg, detector_shape)` that makes one, such as `ParallelBeam`.
        values: What the numbers are. "auto" takes them as counts if there are flats, and else goes by the air.
        flats: Readings without the object: a file, a folder, a pattern such as `flats_*/*.tif`, a list of those, an
            array or a number.
        darks: Readings without the beam, likewise.
        weights: Of each squared residual, as a file or an array in the shape of the scan or of one view; or "counts"
            for the inverse variance under Poisson noise, scaled to a mean of 1.
        mask: Like `weights`; zero marks what to leave out. One view that is nearly all zero is a map of bad pixels,
            and marks the others.
        transpose: True if the views are on the second axis; or the stored axes of (views, rows, columns).
        views: See `Scan.select_views`.
        rows: See `Scan.select_rows`.
        binning: See `Scan.binned`.
        flip: Reverses each view, with its flats, darks, weights and mask, after any flip that the file asks for.
            The geometry and `rows` describe the flipped views.
        normalize: Whether to scale each view so that the air beside the object has the line integral 0. By default
            that is done for a scanner's counts without flats, and air that is not 0 otherwise gives a warning.
    """
    if isinstance(geometry, Geometry) and angles_deg is None:
        own_angles = getattr(geometry, "angles_deg", None)
    else:
        own_angles = angles_deg
    own_angles = None if own_angles is None else np.array(own_angles, dtype=float, ndmin=1)
    recording = path if isinstance(path, Recording) else open_recording(existing(path), key, own_angles)
    path = recording.projections.frame.path
    axes, orientation = _axes(recording, transpose), recording.orientation.flipped(flip)
    as_stored = recording.projections if axes == tuple(sorted(axes)) else recording.projections.transposed(axes)
    full = orientation.apply(as_stored).shape
    angles, whole = acquisition(recording, full, angles_deg, geometry)
    indices = view_indices(views, full[0], angles)
    window = Window.of(full[1:], rows, binning)
    kept = None if whole is None else window.apply(geometry_of_views(whole, indices))
    shape = (len(indices), *window.shape(whole))
    dtype = np.dtype(np.float64 if as_stored.frame.dtype == float else np.float32)
    check_fits(path, shape, 2 * dtype.itemsize, "keep fewer views or rows, or raise the binning")
    stored = orientation.apply(as_stored.sliceable())

    def beside(source: Stored | Frames, name: str) -> Stored | None:
        if source is None:
            return None
        stacks = [_as_frames(stored, name, as_stored.shape, axes) for stored in _opened(source, name)]
        stacks = stacks if stacks[1:] else [stacks[0].sliceable()]  # one that serves every view is read once
        return orientation.apply(Stored.of_items([(own, index) for own in stacks for index in range(own.shape[0])]))

    oriented = replace(
        recording,
        projections=stored,
        flats=beside(recording.flats if flats is None else flats, "flats"),
        darks=beside(recording.darks if darks is None else darks, "darks"),
    )
    calibration = calibrate(oriented, values, indices, window.rows)
    by_counts = isinstance(weights, str) and weights == "counts"
    given = _per_view(beside(None if by_counts else weights, "weights"), full[0], indices, window.rows)
    allowed = _per_view(_as_allowed(beside(mask, "mask")), full[0], indices, window.rows)
    sinogram, weighting = np.empty(shape, dtype), np.empty(shape, dtype)
    notes = stored.notes + recording.notes + _unused_pixel(recording, axes, whole) + calibration.notes
    notes += _read_views(
        stored, indices, window, calibration, None if by_counts else given, allowed, sinogram, weighting
    )

    if normalize or (normalize is None and calibration.guesses_beam):
        notes += normalize_air(sinogram, must=bool(normalize))
    elif normalize is None and calibration.flat_field is not None:
        check_air(sinogram)
    if whole is not None:
        kept, remarks = reduced_geometry(recording, whole, indices, window, sinogram)
        notes += remarks
    elif recording.translations:
        notes += (f"{path.name} has sample/{', '.join(recording.translations)}, which only a geometry can follow",)
    weights = None if np.all(weighting == 1) else weighting
    return Scan(sinogram, None if angles is None else angles[indices], kept, weights, notes, recording.frame)


def _unused_pixel(recording: Recording, axes: tuple[int, ...], geometry: Geometry | None) -> tuple[str, ...]:
    pixel, name = recording.detector_pixel(axes), recording.projections.frame.path.name
    if pixel is None or (geometry and np.isclose(np.linalg.norm(poses(geometry)[0, 2]) / pixel[1], 1)):
        return ()
    return (f"{name} gives a detector pixel of {pixel[1]:g} mm, which is not used; see detector_spacing",)


def _read_views(
    stored: Stored,
    indices: np.ndarray,
    window: Window,
    calibration: Calibration,
    given: Iterator[np.ndarray] | None,
    allowed: Iterator[np.ndarray],
    sinogram: np.ndarray,
    weighting: np.ndarray,
) -> tuple[str, ...]:
    """Fill `sinogram` and `weighting`, and say what was masked. Without `given` weights, the counts give them."""
    path, flat_field = stored.frame.path, calibration.flat_field
    dead = np.False_ if flat_field is None else flat_field.dead()
    invalid = masked = total = 0
    for index, reading in enumerate(stored.each(indices, window.rows)):
        view = calibration.line_integrals(reading)
        valid, wanted = np.isfinite(view) & ~dead, np.broadcast_to(next(allowed) != 0, view.shape)
        invalid += int(np.count_nonzero(~valid & ~dead))
        masked += int(np.count_nonzero(~wanted))
        total += view.size
        valid &= wanted
        fill_in(view, valid)
        weight = np.where(valid, _counts(path, view, flat_field), 0.0) if given is None else next(given) * valid
        sinogram[index], weighting[index] = window.bin(view, weight)

    if not weighting.any():
        raise ValueError(f"every value of {path} is NaN, infinite, dead or masked; check the flats, darks and mask")
    if masked > total / 2:
        warnings.warn(f"The mask leaves out {masked / total:.0%} of {path.name}: all where it is 0.", stacklevel=3)
    if given is None:
        weighting /= weighting.mean(where=weighting > 0, dtype=np.float64)
    when = " after the logarithm" if flat_field else ""
    counts = (
        (np.count_nonzero(dead), "dead or saturated detector pixels were masked in every view"),
        (invalid, f"of {total} values were NaN or infinite{when}, or saturated, and were masked"),
        (masked, f"of {total} values are left out by the mask"),
    )
    return tuple(f"{count} {what}" for count, what in counts if count)


def _axes(recording: Recording, transpose: bool | Sequence[int]) -> tuple[int, ...]:
    stored = recording.projections
    stored.check_real()
    rank, path, series = len(stored.shape), stored.frame.path, "for a series (frames, views, ...) set series=stack"
    if rank not in (2, 3):
        raise ValueError(
            f"{path} holds an array of shape {stored.shape}; save (views, bins) or (views, rows, columns), or {series}"
        )
    if recording.geometry is not None and rank > recording.geometry.ndim:
        raise ValueError(f"{path} holds {stored.shape[0]} channels; set key= to the number of one, from 0, or {series}")
    if isinstance(transpose, int | np.bool_):
        return ((1, 0, 2) if transpose else (0, 1, 2))[:rank]
    if sorted(transpose) != list(range(rank)):
        raise ValueError(f"transpose is {transpose}; set it to true, false or an order of the axes 0 to {rank - 1}")
    return tuple(transpose)


def _opened(source: Stored | Frames, name: str) -> list[Stored]:
    """The arrays that flats, darks, weights or a mask are given as."""
    names = source if isinstance(source, list | tuple) else [source]
    if not names or not all(isinstance(item, str | os.PathLike) for item in names):
        return [source if isinstance(source, Stored) else Stored.of(np.asarray(source), Path(name), "array")]
    paths = []
    for pattern in map(Path, map(str, names)):
        found = matching(pattern) or [pattern]
        paths += list(filter(is_picture, found)) or found
    return [open_array(path, rank=1) for path in paths]


def _as_frames(stored: Stored, name: str, scan: tuple[int, ...], axes: tuple[int, ...]) -> Stored:
    """An array as frames in the shape of a view."""
    stored.check_real()
    if len(stored.shape) == len(scan):
        if axes != tuple(sorted(axes)) and stored.transposed(axes).shape[1:] == scan[1:]:
            return stored.transposed(axes)
        if stored.shape[1:] == scan[1:]:
            return stored
    view = stored.transposed((1, 0)) if len(stored.shape) == 2 and axes[1:] > tuple(sorted(axes[1:])) else stored
    if view.shape not in ((), scan[1:], scan[-1:]):
        raise ValueError(f"{name} of shape {stored.shape} cannot go with a scan of {scan}; give frames of {scan[1:]}")
    shape = (1, *scan[1:])
    return Stored(replace(view.frame, shape=shape), lambda: np.broadcast_to(view.read(), shape))


def _as_allowed(mask: Stored | None) -> Stored | None:
    """A mask that is 0 where a value is left out. A detector's map of its bad pixels has the other sense."""
    if mask is None or mask.shape[0] > 1:
        return mask
    is_zero = mask.read() == 0
    if not 1 - _MOST_BAD_PIXELS < is_zero.mean() < 1:
        return mask
    warnings.warn(
        f"The mask is 0 at {is_zero.mean():.0%} of the pixels, so it is taken as a map of the others, which are left "
        "out; to keep only those, give it as weights=.",
        stacklevel=3,
    )
    return Stored.of(is_zero, mask.frame.path, "array").sliceable()


def _per_view(stored: Stored | None, count: int, indices: np.ndarray, rows: slice) -> Iterator[np.ndarray]:
    """The weights or the mask of each chosen view."""
    if stored is None:
        yield from itertools.repeat(np.ones(()))
        return
    if stored.shape[0] not in (1, count):
        raise ValueError(f"{stored.frame.path} has {stored.shape[0]} views and the scan {count}; give one, or all")
    for frame in stored.each(indices % stored.shape[0], rows):
        if not np.all(np.isfinite(frame) & (frame >= 0)):
            raise ValueError(f"{stored.frame.path} holds negative, NaN or infinite values; use 0 to leave a value out")
        yield frame


def _counts(path: Path, view: np.ndarray, flat_field: FlatField | None) -> np.ndarray:
    """The counts behind line integrals, up to a factor. The variance of a line integral is their inverse."""
    if flat_field is not None:
        return (flat_field.flat - flat_field.dark) * np.exp(-view)
    if np.abs(view).max() > 30:
        raise ValueError(f"the values of {path} are too large to be -log(transmission); leave out weights=counts")
    return np.exp(-view)
