"""Deciding what a scan's numbers are, and testing its flats and darks for the usual faults."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lddmm_torch.io.air import LEAST_DRIFT
from lddmm_torch.io.preprocess import FlatField, edges_of, fill_in, guess_values
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.stored import Stored

Mend = Callable[[np.ndarray], np.ndarray]

_SAMPLED_VIEWS = 8
_SAMPLED_LINES = 200
_PERIOD = 2**16
_NO_COUNT = 2**31 - 2  # from here on lie the markers of 32-bit detectors
_SMOOTHER = 0.7  # the ratio of roughness at which unwrapped counts are believed
_LIT = 0.02  # of the open beam; darks differ by far less
_UNLIT = 0.5  # of the open beam; flats differ by far less
_BELOW_DARK = 0.02  # the share of the readings that may lie clearly below the dark


@dataclass(frozen=True)
class Calibration:
    """From readings to line integrals. `flat_field` is None if they are that already."""

    flat_field: FlatField | None = None
    counts: Mend = np.asarray
    notes: tuple[str, ...] = ()
    guesses_beam: bool = False

    def line_integrals(self, reading: np.ndarray) -> np.ndarray:
        return self.flat_field.line_integrals(self.counts(reading)) if self.flat_field else reading.astype(float)


def calibrate(recording: Recording, values: str, indices: np.ndarray, rows: slice) -> Calibration:
    """For the views `indices`, cut to `rows`; the recording's frames are views already."""
    stored, flats, darks = recording.projections, recording.flats, recording.darks
    if values not in ("auto", "line_integrals", "transmission", "counts"):
        raise ValueError(f"values is {values!r}; set it to auto, line_integrals, transmission or counts")
    kind = values if values != "auto" else "counts" if flats or darks else recording.values
    if kind == "line_integrals":
        return Calibration()
    if kind == "transmission":
        return Calibration(FlatField(np.ones(()), np.zeros(())))
    sample = _lines(stored, indices[:: -(-len(indices) // _SAMPLED_VIEWS)], rows)
    flat = None if flats is None else _lines(flats, np.zeros(1, int), rows)
    air = float(np.median(edges_of(_filled(sample, ~np.isfinite(sample))) if flat is None else np.nan_to_num(flat)))

    def unmarked(frame: np.ndarray) -> np.ndarray:
        return np.where(_is_marker(frame, air), np.nan, frame)

    markers = _is_marker(sample, air)
    stuck = markers | np.all(sample == sample[0], axis=0)  # the jump at such a pixel is no sign of wrapping
    cut = _wrapping(_filled(sample, stuck), flat) if np.array_equal(sample, np.rint(sample)) else None
    sample = _filled(sample, markers)
    kind = guess_values(_unwrapped(sample, cut)) if kind == "auto" else kind
    if kind == "line_integrals":
        return Calibration()
    if kind == "transmission":
        return _transmission(stored.frame.path.name, air)
    if flats is None and recording.values != "counts":
        raise ValueError(
            f"{stored.frame.path} seems to hold raw counts{', wrapped to signed integers' * (cut == 0)}, and has no "
            "flats; set flats= to a file or to the count of the open beam, or values=line_integrals if the logarithm "
            "has been taken"
        )
    if cut is not None:
        how = "unsigned but saved as signed (int16)" if cut == 0 else "too large for 16 bits, and overflowed"
        warnings.warn(f"The counts of {stored.frame.path.name} are {how}; they were unwrapped.", stacklevel=3)
    sample = _unwrapped(sample, cut)

    def counts(frame: np.ndarray) -> np.ndarray:
        return _unwrapped(unmarked(frame), cut)

    if flats is None:
        beam = float(np.nanpercentile(sample, 99.5))
        dark = np.zeros(()) if darks is None else _mean_dark(darks, rows, unmarked, beam, sample)
        note = f"there are no flats, so the open beam is taken from the brightest pixels, {beam:.5g}; flats= sets it"
        return Calibration(FlatField(np.array(beam), dark), counts, (note,), guesses_beam=True)
    levels = _levels(flats, rows, counts)
    unlit = (levels < _UNLIT * np.median(levels[levels >= np.median(levels)])) & (levels.max() > 0)
    mean = _mean(flats, unlit, rows, counts, "flat", "had little or no beam")
    dark = np.zeros(()) if darks is None else _mean_dark(darks, rows, unmarked, levels.max(), sample)
    note = f"took the logarithm, with {flats.shape[0]} flat and {darks.shape[0] if darks else 0} dark frames"
    return Calibration(FlatField(mean, dark), counts, (note,))


def _transmission(name: str, air: float) -> Calibration:
    """For values that are largest in the air, whose level the flats or the white level may have put beside 1."""
    if abs(air - 1) < LEAST_DRIFT:
        note = "the values are about 1 in the air, so their logarithm was taken; values=line_integrals prevents that"
        return Calibration(FlatField(np.ones(()), np.zeros(())), notes=(note,))
    warnings.warn(
        f"{name} is brightest at its edges, so it is taken as transmission with the open beam at {air:.3g}; "
        "flats= sets that level, and values=line_integrals prevents the logarithm.",
        stacklevel=4,
    )
    return Calibration(FlatField(np.array(air), np.zeros(())), guesses_beam=True)


def _lines(stored: Stored, indices: np.ndarray, rows: slice) -> np.ndarray:
    """(frames, lines, columns): some detector rows of some frames."""
    frames = map(np.atleast_2d, stored.each(indices, rows))
    return np.stack([np.array(frame[:: -(-len(frame) // _SAMPLED_LINES)]) for frame in frames])


def _is_marker(frame: np.ndarray, air: float) -> np.ndarray:
    """Where a detector wrote its largest number, as in a gap between modules; unless the air is scaled to that."""
    largest = np.iinfo(frame.dtype).max if frame.dtype.kind in "iu" else _PERIOD - 1
    return ((frame == np.float64(largest)) | (frame >= np.float64(_NO_COUNT))) & (frame > np.float64(air))


def _filled(sample: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """(lines, columns), with the neighbors' values in place of faulty ones. A line that has no others is dropped."""
    valid = ~np.broadcast_to(faulty, sample.shape)
    kept = valid.any(-1)
    fill_in(lines := sample[kept], valid[kept])
    return lines if kept.any() else sample


def _unwrapped(counts: np.ndarray, cut: float | None) -> np.ndarray:
    return counts if cut is None else counts.astype(float) + _PERIOD * (counts < cut)


def _wrapping(sample: np.ndarray, flat: np.ndarray | None) -> float | None:
    """The count below which 16-bit readings have wrapped around, if that makes them smoother; else None."""
    values = sample.astype(float)
    if values.min() < -_PERIOD / 2 or values.max() >= _PERIOD:
        return None
    if values.min() < 0:
        if values.max() < 0:  # all of them wrapped, so nothing jumps
            return 0.0 if flat is not None else None
        cut = 0.0
    elif flat is not None and np.median(flat) < 0:
        return 0.0
    else:
        # Overflow puts the open beam below the object, before the widest gap in the counts.
        levels = np.unique(values)
        gaps = np.diff(levels, append=levels[-1])
        cut = float(levels[gaps.argmax()] + gaps.max() / 4)
        if flat is None or np.median(flat) >= cut:
            return None
    before, after = (np.abs(np.diff(lines)).sum() for lines in (values, _unwrapped(values, cut)))
    return cut if after < _SMOOTHER * before else None


def _levels(frames: Stored, rows: slice, mend: Mend) -> np.ndarray:
    """How bright each frame is."""
    each = frames.each(range(frames.shape[0]), rows)
    return np.array([np.nan_to_num(mend(frame), posinf=0, neginf=0).mean(dtype=float) for frame in each])


def _mean(frames: Stored, faulty: np.ndarray, rows: slice, mend: Mend, kind: str, fault: str) -> np.ndarray:
    """Of the frames that are not faulty."""
    if faulty.any():
        which = ", ".join(map(str, np.flatnonzero(faulty)[:8]))
        message = f"Of the {len(faulty)} {kind} frames in {frames.frame.path.name}, number {which} (from 0) {fault}"
        warnings.warn(f"{message}, and was left out; {kind}s= takes other frames.", stacklevel=4)
    each = frames.each(np.flatnonzero(~faulty), rows)
    return sum((mend(frame).astype(float) for frame in each), np.zeros(())) / np.count_nonzero(~faulty)


def _mean_dark(darks: Stored, rows: slice, mend: Mend, beam: float, sample: np.ndarray) -> np.ndarray:
    """The mean of the frames that had no beam."""
    levels = _levels(darks, rows, mend)
    lit = (levels - levels.min() > _LIT * (beam - levels.min())) & (beam > levels.min())
    dark = _mean(darks, lit, rows, mend, "dark", "had the beam on")
    # No other frame shows that all were lit, but the object's shadow is then darker than they are.
    level = levels[~lit].mean()
    below = np.mean(sample < np.nanpercentile(dark, 1) - _LIT * abs(beam - level))
    if below > _BELOW_DARK and beam > level:
        warnings.warn(
            f"The darks in {darks.frame.path.name} are brighter than {below:.0%} of the readings, so the beam was "
            "on; set darks= to frames without the beam, or to a number.",
            stacklevel=4,
        )
    return dark
