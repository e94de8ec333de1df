"""Deciding what a scan's numbers are, and testing its flats and darks for the usual faults."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lddmm_torch.io.preprocess import FlatField, guess_values
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.stored import Stored

_SAMPLED_VIEWS = 8
_SAMPLED_LINES = 200
_PERIOD = 2**16
_SMOOTHER = 0.7  # the ratio of roughness at which unwrapped counts are believed
_LIT = 0.02  # of the open beam; darks differ by far less
_UNLIT = 0.5  # of the open beam; flats differ by far less
_BELOW_DARK = 0.02  # the share of the readings that may lie clearly below the dark


@dataclass(frozen=True)
class Calibration:
    """From readings to line integrals. `flat_field` is None if they are that already."""

    flat_field: FlatField | None = None
    wraps_below: float | None = None
    notes: tuple[str, ...] = ()
    guesses_beam: bool = False

    def line_integrals(self, reading: np.ndarray) -> np.ndarray:
        if self.flat_field is None:
            return reading.astype(float)
        return self.flat_field.line_integrals(_unwrapped(reading, self.wraps_below))


def calibrate(recording: Recording, values: str, indices: np.ndarray, rows: slice) -> Calibration:
    """For the views `indices`, cut to `rows`; the recording's frames are views already."""
    stored, flats, darks = recording.projections, recording.flats, recording.darks
    if values not in ("auto", "line_integrals", "transmission", "counts"):
        raise ValueError(f"values is {values!r}; set it to auto, line_integrals, transmission or counts")
    kind = values if values != "auto" else "counts" if flats or darks else recording.values
    if kind == "line_integrals":
        return Calibration()
    sample = _lines(stored, indices[:: -(-len(indices) // _SAMPLED_VIEWS)], rows)
    if kind == "transmission" or (kind == "auto" and guess_values(sample) == "transmission"):
        note = "the values are about 1 in the air, so their logarithm was taken; values=line_integrals prevents that"
        return Calibration(FlatField(np.ones(()), np.zeros(())), notes=(note,) if values == "auto" else ())
    flat = None if flats is None else _lines(flats, np.zeros(1, int), rows)
    cut = _wrapping(sample, flat)
    if kind == "auto" and guess_values(_unwrapped(sample, cut) if cut == 0 else sample) != "counts":
        return Calibration()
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

    def flat_frame(frame: np.ndarray) -> np.ndarray:
        return _unwrapped(frame, cut)

    if flats is None:
        beam = float(np.nanpercentile(sample, 99.5))
        dark = np.zeros(()) if darks is None else _mean_dark(darks, rows, beam, sample)
        note = f"there are no flats, so the open beam is taken from the brightest pixels, {beam:.5g}; flats= sets it"
        return Calibration(FlatField(np.array(beam), dark), cut, (note,), guesses_beam=True)
    levels = _levels(flats, rows, flat_frame)
    unlit = levels < _UNLIT * np.median(levels[levels >= np.median(levels)])
    if unlit.all() or levels.max() <= 0:
        unlit[:] = False
    _report(flats, unlit, "flat", "had little or no beam")
    dark = np.zeros(()) if darks is None else _mean_dark(darks, rows, levels.max(), sample)
    note = f"took the logarithm, with {flats.shape[0]} flat and {darks.shape[0] if darks else 0} dark frames"
    return Calibration(FlatField(_mean(flats, ~unlit, rows, flat_frame), dark), cut, (note,))


def _lines(stored: Stored, indices: np.ndarray, rows: slice) -> np.ndarray:
    """Some detector rows of some frames."""
    frames = map(np.atleast_2d, stored.each(indices, rows))
    return np.concatenate([np.array(frame[:: -(-len(frame) // _SAMPLED_LINES)]) for frame in frames])


def _unwrapped(counts: np.ndarray, cut: float | None) -> np.ndarray:
    return counts if cut is None else counts.astype(float) + _PERIOD * (counts < cut)


def _wrapping(sample: np.ndarray, flat: np.ndarray | None) -> float | None:
    """The count below which 16-bit readings have wrapped around, if that makes them smoother; else None."""
    values = sample.astype(float)
    if not np.array_equal(values, values.round()) or values.min() < -_PERIOD / 2 or values.max() >= _PERIOD:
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


def _levels(frames: Stored, rows: slice, mend: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """How bright each frame is."""
    each = frames.each(range(frames.shape[0]), rows)
    return np.array([np.nan_to_num(mend(frame), posinf=0, neginf=0).mean(dtype=float) for frame in each])


def _mean(frames: Stored, kept: np.ndarray, rows: slice, mend: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    each = frames.each(np.flatnonzero(kept), rows)
    return sum((mend(frame).astype(float) for frame in each), np.zeros(())) / np.count_nonzero(kept)


def _report(frames: Stored, faulty: np.ndarray, kind: str, fault: str) -> None:
    if faulty.any():
        which = ", ".join(map(str, np.flatnonzero(faulty)[:8]))
        message = f"Of the {len(faulty)} {kind} frames in {frames.frame.path.name}, number {which} (from 0) {fault}"
        warnings.warn(f"{message}, and was left out; {kind}s= takes other frames.", stacklevel=4)


def _mean_dark(darks: Stored, rows: slice, beam: float, sample: np.ndarray) -> np.ndarray:
    """The mean of the frames that had no beam."""
    levels = _levels(darks, rows, np.asarray)
    lit = (levels - levels.min() > _LIT * (beam - levels.min())) & (beam > levels.min())
    _report(darks, lit, "dark", "had the beam on")
    dark = _mean(darks, ~lit, rows, np.asarray)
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
