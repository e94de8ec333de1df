"""From detector readings to line integrals."""

from dataclasses import dataclass

import numpy as np

_DEAD_GAIN = 0.02  # of the open beam; a pixel below this shows only noise
_SAMPLED_LINES = 500
_THICKEST = 20.0  # no detector measures a larger line integral


def edges_of(lines: np.ndarray) -> np.ndarray:
    """(2, ...): the level at each end of the last axis. Detectors often have a few blind columns at their rim."""
    rim = max(1, lines.shape[-1] // 25)
    return np.median([lines[..., :rim], lines[..., -rim:]], axis=-1)


def guess_values(sample: np.ndarray) -> str:
    """Whether some views hold "line_integrals", "transmission" or "counts".

    The size of the values alone cannot tell, since simulated line integrals come in any unit. The air beside the
    object can: it has the smallest line integrals and the largest readings.
    """
    lines = sample.reshape(-1, sample.shape[-1])
    lines = lines[:: -(-len(lines) // _SAMPLED_LINES)].astype(float)
    fill_in(lines, np.isfinite(lines))
    lows, highs = np.percentile(lines, [1, 99], axis=1)
    edges = edges_of(lines)
    low, high = lows.min(), highs.max()
    if not (highs > lows).any():
        return "line_integrals"
    brightness = np.sum(edges - lows, axis=1) / np.sum(highs - lows)  # of the left and the right edge, from 0 to 1
    is_bright_outside = low >= -0.05 * high and brightness.mean() > 0.7
    # The object may cover one edge, or both. Line integrals would then still come near 0 somewhere.
    is_never_dark = low > 0.1 * high and (brightness.max() > 0.8 or sample.dtype.kind in "iu")
    if high > _THICKEST and (is_bright_outside or is_never_dark):
        return "counts"
    return "transmission" if is_bright_outside else "line_integrals"


@dataclass(frozen=True)
class FlatField:
    """The mean readings with and without the beam, in the shape of a view."""

    flat: np.ndarray
    dark: np.ndarray

    def dead(self) -> np.ndarray:
        """The pixels that hardly respond to the beam."""
        gain = self.flat - self.dark
        finite = np.isfinite(gain)
        usual = np.percentile(gain[finite], 90) if finite.any() else 0.0
        if usual <= 0:
            raise ValueError("the flats are no brighter than the darks; check whether the two are swapped")
        return ~(finite & (gain > _DEAD_GAIN * usual))

    def line_integrals(self, view: np.ndarray) -> np.ndarray:
        """-log((view - dark) / (flat - dark)); NaN or infinite where no signal is left."""
        with np.errstate(all="ignore"):
            return -np.log((view - self.dark) / (self.flat - self.dark))


def fill_in(view: np.ndarray, valid: np.ndarray) -> None:
    """Replace what is not valid from the neighbors in its row, for methods such as FBP that take no weights."""
    lines, known = np.atleast_2d(view, valid)
    for row in np.flatnonzero(~known.all(axis=1)):
        good, bad = np.flatnonzero(known[row]), np.flatnonzero(~known[row])
        lines[row, bad] = np.interp(bad, good, lines[row, good]) if len(good) else 0.0
