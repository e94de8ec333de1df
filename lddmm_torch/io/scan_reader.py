"""Reading a scan a view at a time, so that only what is kept has to fit in memory."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.io.files import StrPath, check_fits, existing
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.preprocess import FlatField, fill_in, guess_values
from lddmm_torch.io.scan import Scan
from lddmm_torch.io.scan_formats import Recording, open_recording
from lddmm_torch.io.selection import (
    Rows,
    Views,
    Window,
    check_matches,
    check_views,
    geometry_of_views,
    view_indices,
)
from lddmm_torch.io.stored import Stored
from lddmm_torch.tomography import Geometry

Values = Literal["auto", "line_integrals", "transmission", "counts"]
_SAMPLED_VIEWS = 8


def read_scan(
    path: StrPath,
    key: str | None = None,
    *,
    angles_deg: ArrayLike | None = None,
    geometry: Geometry | Callable[[Any, Any], Geometry] | None = None,
    values: Values = "auto",
    flats: StrPath | ArrayLike | None = None,
    darks: StrPath | ArrayLike | None = None,
    weights: StrPath | ArrayLike | None = None,
    mask: StrPath | ArrayLike | None = None,
    transpose: bool | Sequence[int] = False,
    views: Views = None,
    rows: Rows = None,
    binning: int | Sequence[int] = 1,
) -> Scan:
    """Read projections and turn them into line integrals, -log((counts - dark) / (flat - dark)).

    All arguments describe the whole stored scan, and replace what the file itself says; `views`, `rows` and `binning`
    then reduce it. NaN, infinite, dead and masked values get weight 0 and their neighbors' value.

    Args:
        path: An array or image file, a folder of projections, Data Exchange, NXtomo or a Helsinki `CtData` struct.
        key: Which of several arrays or scans; for a folder, a pattern of file names.
        angles_deg: One for each stored view.
        geometry: A geometry, or a function of `(angles_deg, detector_shape)` that makes one, such as `ParallelBeam`.
        values: What the numbers are. "auto" takes them as counts if there are flats, and else goes by the air.
        flats: Readings without the object: a file, a folder, a pattern such as `scan/flat_*`, an array or a number.
        darks: Readings without the beam, likewise.
        weights: Of each squared residual, as a file or an array in the shape of the scan or of one view; or "counts"
            for the inverse variance under Poisson noise, scaled to a mean of 1.
        mask: Like `weights`; zero marks what to leave out.
        transpose: True if the views are on the second axis; or the stored axes of (views, rows, columns).
        views: See `Scan.select_views`.
        rows: See `Scan.select_rows`.
        binning: See `Scan.binned`.
    """
    path = existing(path)
    recording = open_recording(path, key)
    axes = _axes(recording.projections, transpose)
    stored = recording.projections
    stored = stored if axes == tuple(sorted(axes)) else stored.transposed(axes)
    angles, whole = _acquisition(recording, stored.shape, angles_deg, geometry)
    indices = view_indices(views, stored.shape[0], angles)
    window = Window.of(stored.shape[1:], rows, binning)
    kept = None if whole is None else window.apply(geometry_of_views(whole, indices))
    shape, dtype = (
        (len(indices), *window.shape(whole)),
        np.dtype(np.float64 if stored.frame.dtype == float else np.float32),
    )
    check_fits(path, shape, 2 * dtype.itemsize, "keep fewer views or rows, or raise the binning")
    stored = stored.sliceable()

    def beside(source: Stored | StrPath | ArrayLike | None, name: str) -> Stored | None:
        return None if source is None else _companion(source, name, stored.shape, axes)

    recording = replace(
        recording,
        projections=stored,
        flats=beside(recording.flats if flats is None else flats, "flats"),
        darks=beside(recording.darks if darks is None else darks, "darks"),
    )
    flat_field, notes = _flat_field(recording, values, indices, window.rows)
    by_counts = isinstance(weights, str) and weights == "counts"
    given = _per_view(beside(None if by_counts else weights, "weights"), stored.shape[0], indices, window.rows)
    allowed = _per_view(beside(mask, "mask"), stored.shape[0], indices, window.rows)
    dead = np.False_ if flat_field is None else flat_field.dead()

    sinogram, weighting = np.empty(shape, dtype), np.empty(shape, dtype)
    invalid = masked = total = 0
    for index, reading in enumerate(stored.each(indices, window.rows)):
        view = reading.astype(float) if flat_field is None else flat_field.line_integrals(reading)
        valid, wanted = np.isfinite(view) & ~dead, np.broadcast_to(next(allowed) != 0, view.shape)
        invalid += int(np.count_nonzero(~valid & ~dead))
        masked += int(np.count_nonzero(~wanted))
        total += view.size
        valid &= wanted
        fill_in(view, valid)
        weight = next(given) * valid
        if by_counts:
            weight = np.where(valid, _counts(path, view, flat_field), 0.0)
        sinogram[index], weighting[index] = window.bin(view, weight)

    if not weighting.any():
        raise ValueError(f"every value of {path} is NaN, infinite, dead or masked; check the flats, darks and mask")
    if by_counts:
        weighting /= weighting.mean(where=weighting > 0, dtype=np.float64)
    for count, what in (
        (np.count_nonzero(dead), "dead detector pixels were masked in every view"),
        (
            invalid,
            f"of {total} values were NaN or infinite{' after the logarithm' * bool(flat_field)}, and were masked",
        ),
        (masked, f"of {total} values are left out by the mask"),
    ):
        notes += (f"{count} {what}",) if count else ()
    return Scan(
        sinogram,
        None if angles is None else angles[indices],
        kept,
        None if np.all(weighting == 1) else weighting,
        stored.notes + recording.notes + notes,
    )


def _axes(stored: Stored, transpose: bool | Sequence[int]) -> tuple[int, ...]:
    stored.check_real()
    rank = len(stored.shape)
    if rank not in (2, 3):
        raise ValueError(
            f"{stored.frame.path} holds an array of shape {stored.shape}; save (views, bins) or (views, rows, columns)"
        )
    if isinstance(transpose, int | np.bool_):
        return ((1, 0, 2) if transpose else (0, 1, 2))[:rank]
    if sorted(transpose) != list(range(rank)):
        raise ValueError(f"transpose is {transpose}; set it to true, false or an order of the axes 0 to {rank - 1}")
    return tuple(transpose)


def _acquisition(
    recording: Recording,
    shape: tuple[int, ...],
    angles_deg: ArrayLike | None,
    geometry: Geometry | Callable[[Any, Any], Geometry] | None,
) -> tuple[np.ndarray | None, Geometry | None]:
    """The angles and the geometry of the whole stored scan."""
    if isinstance(geometry, Geometry) and angles_deg is None:
        angles_deg = getattr(geometry, "angles_deg", None)
    angles = recording.angles_deg if angles_deg is None else np.array(angles_deg, dtype=float, ndmin=1)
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
    return angles, geometry


def _companion(source: Stored | StrPath | ArrayLike, name: str, scan: tuple[int, ...], axes: tuple[int, ...]) -> Stored:
    """Flats, darks, weights or a mask, as frames in the shape of a view."""
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        stored = open_array(path.parent, path.name) if "*" in path.name else open_array(path, rank=1)
    else:
        stored = source if isinstance(source, Stored) else Stored.of(np.asarray(source), Path(name), "array")
    if len(stored.shape) == len(scan):
        if axes != tuple(sorted(axes)) and stored.transposed(axes).shape[1:] == scan[1:]:
            return stored.transposed(axes)
        if stored.shape[1:] == scan[1:]:
            return stored
    if len(stored.shape) < len(scan):
        frame = stored.read()
        frame = frame.T if axes[1:] > tuple(sorted(axes[1:])) else frame
        if frame.shape in ((), scan[1:], scan[-1:]):
            return Stored.of(np.broadcast_to(frame, (1, *scan[1:])), stored.frame.path, "array")
    raise ValueError(f"{name} of shape {stored.shape} cannot go with a scan of {scan}; give frames of {scan[1:]}")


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


def _flat_field(
    recording: Recording, values: Values, indices: np.ndarray, rows: slice
) -> tuple[FlatField | None, tuple[str, ...]]:
    """What to divide by before the logarithm, or None for line integrals; and a note that says so."""
    stored, flats, darks = recording.projections, recording.flats, recording.darks
    if values not in ("auto", "line_integrals", "transmission", "counts"):
        raise ValueError(f"values is {values!r}; set it to auto, line_integrals, transmission or counts")
    kind: str = values
    if values == "auto" and (flats or darks):
        kind = "counts"
    elif values == "auto" and recording.is_logged:
        kind = "line_integrals"
    elif values == "auto":
        kind = guess_values(np.stack(list(stored.each(indices[:: -(-len(indices) // _SAMPLED_VIEWS)], rows))))
    if kind == "line_integrals":
        return None, ()
    if kind == "transmission":
        note = "the values are about 1 in the air, so their logarithm was taken; values=line_integrals prevents that"
        return FlatField(np.ones(()), np.zeros(())), (note,) if values == "auto" else ()
    if flats is None:
        raise ValueError(
            f"{stored.frame.path} seems to hold raw counts, and has no flats; set flats= to a file or to the count of "
            "the open beam, or values=line_integrals if the logarithm has been taken"
        )

    def mean(frames: Stored) -> np.ndarray:
        return (
            sum((frame.astype(float) for frame in frames.each(range(frames.shape[0]), rows)), np.zeros(()))
            / frames.shape[0]
        )

    note = f"took the logarithm, with {flats.shape[0]} flat and {darks.shape[0] if darks else 0} dark frames"
    return FlatField(mean(flats), mean(darks) if darks else np.zeros(())), (note,)


def _counts(path: Path, view: np.ndarray, flat_field: FlatField | None) -> np.ndarray:
    """The counts behind line integrals, up to a factor. The variance of a line integral is their inverse."""
    if flat_field is not None:
        return (flat_field.flat - flat_field.dark) * np.exp(-view)
    if np.abs(view).max() > 30:
        raise ValueError(f"the values of {path} are too large to be -log(transmission); leave out weights=counts")
    return np.exp(-view)
