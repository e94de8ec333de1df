"""Arrays as the page holds them: one byte a value, and no more cells than their share of the file."""

import base64
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

PEAK = 0.995  # the quantile of a map's magnitude that gets its strongest color
_GROWTH = 1.02  # of the cells' side, in the search for a grid that fits


def fit(shape: Sequence[int], pixel_size: Sequence[float], cells: float) -> tuple[int, ...]:
    """`shape`, or a coarser grid on the same box with at most `cells` cells, as near to cubes as they can be."""
    fitted, side = tuple(shape), min(pixel_size)
    while math.prod(fitted) > cells and max(fitted) > 2:
        side *= _GROWTH
        fitted = tuple(min(n, max(2, int(n * size / side))) for n, size in zip(shape, pixel_size, strict=True))
    return fitted


def spread(count: int, most: int) -> list[int]:
    """At most `most` of `count` indices, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def quantile(arrays: Sequence[np.ndarray], share: float) -> float:
    """Of all finite values; 0 if there is none."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    return float(np.quantile(values, share)) if values.size else 0.0


def encode(frames: Sequence[np.ndarray], low: float, high: float, colors: str) -> dict[str, Any]:
    """A layer for viewer.js. The bytes 0 to 254 span `low` to `high`, so that the middle is exact, and 255 is NaN."""
    high = high if high > low else low + 1.0
    codes = [np.nan_to_num(((frame - low) * (254 / (high - low))).clip(0, 254).round(), nan=255) for frame in frames]
    packed = zlib.compress(b"".join(frame.astype(np.uint8).tobytes() for frame in codes), level=1)
    shapes = [frame.shape for frame in frames]
    return {"shapes": shapes, "low": low, "high": high, "colors": colors, "bytes": base64.b64encode(packed).decode()}
