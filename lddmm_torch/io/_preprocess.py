"""From detector readings to line integrals."""

from dataclasses import dataclass

import numpy as np

_DEAD_GAIN = 0.02  # of the open beam; a pixel below this shows only noise
_THICKEST = 20.0  # no detector measures a larger line integral


def guess_values(sample: np.ndarray) -> str:
    """Whether some views hold "line_integrals", "transmission" or "counts".

    The size of the values alone cannot tell, since simulated line integrals come in any unit. The air beside the
    object can: it has the smallest line integrals and the largest readings.
    """
    edges = [edge[np.isfinite(edge)] for edge in (sample[..., 0], sample[..., -1])]
    finite = sample[np.isfinite(sample)]
    if not all(edge.size for edge in edges):
        return guess_values(sample[..., 1:-1]) if finite.size and sample.shape[-1] > 4 else "line_integrals"
    low, high = np.percentile(finite.astype(float), [0.5, 99.5])
    air = np.mean([np.median(edge) for edge in edges])
    is_bright_outside = high > low >= -0.05 * high and air > low + 0.7 * (high - low)
    is_never_dark = sample.dtype.kind in "iu" and low > 0.2 * high
    if high > _THICKEST and (is_bright_outside or is_never_dark):
        return "counts"
    return "transmission" if is_bright_outside and 0.9 <= air <= 1.1 else "line_integrals"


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
