"""Turn the many ways to write a shape, a length or a list of angles into one, or say what is wrong."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]


def as_array(value: Any, name: str) -> Array:
    """Finite float64 numbers from a number, a sequence, an array or a tensor on any device."""
    if isinstance(value, torch.Tensor):
        if value.requires_grad:
            raise ValueError(
                f"{name} requires grad, but this is a constant: pass {name}.detach(). For derivatives in the "
                "geometry, call projector(image, vectors) with the vectors of lt.tomography.corrected_vectors"
            )
        value = value.tolist()
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a regular array of numbers, not {value!r:.60}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but is missing or holds NaN or infinity")
    return array


def upload(values: Any, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """NumPy converts the numbers, so that no float64 tensor arises on the way."""
    name = str(dtype).removeprefix("torch.")
    return torch.from_numpy(np.array(values, dtype=name, order="C")).to(device)


def as_tuples(array: Array) -> tuple[Any, ...]:
    """Nested tuples, which are immutable and compare and hash by value."""
    return tuple(array.tolist()) if array.ndim == 1 else tuple(as_tuples(row) for row in array)


def as_numbers(value: Any, name: str) -> list[float]:
    """A few finite numbers. Plain ones skip NumPy, whose overhead would exceed the time of a small projection."""
    values = value if isinstance(value, tuple | list) else (value,)
    if all(type(number) in (int, float) and math.isfinite(number) for number in values):
        return [float(number) for number in values]
    return as_array(value, name).ravel().tolist()


def as_shape(value: Any, name: str, ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Positive counts, as many as one of `ranks`."""
    counts = as_numbers(value, name)
    if len(counts) not in ranks or min(counts) < 1 or not all(map(float.is_integer, counts)):
        raise ValueError(f"{name} must be {' or '.join(map(str, ranks))} positive whole number(s), not {value!r:.60}")
    return tuple(map(int, counts))


def as_lengths(value: Any, name: str, count: int) -> tuple[float, ...]:
    """`count` positive lengths; one number serves for all."""
    lengths = as_numbers(value, name)
    if len(lengths) not in (1, count) or min(lengths) <= 0:
        wanted = "a positive number" + (f", or {count} of them, one for each axis" if count > 1 else "")
        raise ValueError(f"{name} must be {wanted}, not {value!r:.60}")
    return tuple(lengths * (count // len(lengths)))


def as_point(value: Any, name: str, count: int) -> tuple[float, ...]:
    """One coordinate for each of `count` axes; None is the origin."""
    point = [0.0] * count if value is None else as_numbers(value, name)
    if len(point) != count:
        raise ValueError(f"{name} must be {count} numbers, one for each image axis, not {value!r:.60}")
    return tuple(point)


def as_angles(value: Any) -> tuple[Any, ...]:
    """Angles of shape (views,) or (batch, views), with a warning if they do not look like degrees."""
    angles = np.atleast_1d(as_array(value, "angles_deg"))
    if angles.ndim > 2 or angles.size == 0:
        raise ValueError(f"angles_deg must have shape (views,) or (batch, views) with views > 0, not {angles.shape}")
    items = angles.reshape(-1, angles.shape[-1]).tolist()
    largest, span = max(max(map(abs, item)) for item in items), max(max(item) - min(item) for item in items)
    if span > 0 and largest < 2 * math.pi + 1e-3 and (angles % 0.25).any():
        message = f"angles_deg spans only {span:.3g}°: if these are radians, convert them with numpy.rad2deg"
        warnings.warn(message, stacklevel=5)
    elif span > 720:
        # Golden-angle scans also go round many times, but in steps below a full turn and not in whole radians.
        tenths = 10 * np.deg2rad(angles)
        if np.median(np.abs(np.diff(angles))) > 360 or np.abs(tenths - tenths.round()).max() < 1e-3:
            message = f"angles_deg spans {span:.0f}°: if degrees were taken for radians, leave out the conversion"
            warnings.warn(message, stacklevel=5)
    return as_tuples(angles)
