"""From the motion of tissue to a breathing signal, and from that to phases."""

import numpy as np
from scipy.signal import find_peaks


def durations(times: np.ndarray) -> np.ndarray:
    """The share of the scan that each frame stands for."""
    spans = np.gradient(times) if len(times) > 1 else np.ones(1)
    return spans / spans.sum()


def trend(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `values` (frames, ...): their mean over time, the rise of their best line over the scan, and the rest."""
    shares = durations(times)
    ramp = (times - shares @ times) / (np.ptp(times) or 1.0)
    mean, rise = (np.tensordot(each, values, 1) for each in (shares, shares * ramp / (shares @ ramp**2 or 1.0)))
    return mean, rise, values - mean - np.multiply.outer(ramp, rise)


def breathing_signal(times: np.ndarray, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The first principal component of the `shifts` (frames, N, 3) of some tissue, in patient coordinates.

    It is the root mean square of that motion in mm, and rises as the tissue moves to the feet, which is breathing in.
    """
    roots = np.sqrt(weights / weights.sum())[:, None]
    mean, _, rest = trend(times, shifts * roots)
    way = np.linalg.svd(rest.reshape(len(times), -1), full_matrices=False)[2][0].reshape(-1, 3)
    way *= -1 if (roots * way)[:, 2].sum() > 0 else 1
    return np.tensordot(shifts * roots - mean, way, 2)


def inhalations(times: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The times at which a breath is deepest. A peak is one if it stands out by the signal's standard deviation."""
    rest = trend(times, signal)[2]
    peaks = find_peaks(rest, prominence=rest.std())[0]
    before, at, after = rest[peaks - 1], rest[peaks], rest[peaks + 1]
    offsets = (after - before) / (2 * (2 * at - before - after)).clip(min=np.finfo(float).tiny)  # the parabola's top
    return np.interp(peaks + offsets, np.arange(len(times)), times)


def phases(times: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """From 0 at one of the `peaks` to 1 at the next. Past the first and the last, the nearest period goes on."""
    breath = (np.searchsorted(peaks, times) - 1).clip(0, len(peaks) - 2)
    return (times - peaks[breath]) / np.diff(peaks)[breath] % 1
