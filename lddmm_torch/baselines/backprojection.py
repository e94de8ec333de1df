"""Filtered back-projection. Parallel rays are the limit of a distant source, and 2D is a single slice."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from lddmm_torch.baselines.inputs import checked, solve_each
from lddmm_torch.separable import resize
from lddmm_torch.tensors import ArrayLike
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector

# Functions of the frequency in cycles per bin
_WINDOWS = {
    "ramp": torch.ones_like,
    "cosine": lambda frequency: torch.cos(math.pi * frequency),
    "hann": lambda frequency: torch.cos(math.pi * frequency).square(),
}
_TAPER = math.radians(20)  # over which views fade out towards a missing range of angles
_SAMPLES = 2**19  # back-projected at a time


def fbp(sinogram: ArrayLike, projector: Projector, window: str = "ramp") -> Tensor:
    """Reconstruct (..., *image_shape) by filtered back-projection; for a cone beam, by Feldkamp, Davis and Kress.

    Views may be uneven and cover any range. A line that is measured twice, as in a short scan or with a displaced
    detector, is shared smoothly between its two rays. Under 180°, the views are scaled up to a total of 180°.
    `window` is "ramp" (none), "cosine" or "hann", from the sharpest to the smoothest.
    """
    if window not in _WINDOWS:
        raise ValueError(f"window must be one of {', '.join(_WINDOWS)}, not {window!r}.")
    return solve_each(partial(_fbp, window=window), projector, checked(sinogram, "sinogram", projector.sinogram_shape))


def _fbp(projector: Projector, sinogram: Tensor, window: str) -> Tensor:
    def centers(count: int, step: float, offset: float = 0.0) -> Tensor:
        return (torch.arange(count, dtype=sinogram.dtype, device=sinogram.device) - (count - 1) / 2) * step + offset

    geometry = projector.geometry
    if not isinstance(geometry, ParallelBeam | FanBeam | ConeBeam):
        raise ValueError("fbp needs a ParallelBeam, FanBeam or ConeBeam: use baselines.tv for other geometries.")
    # All detector lengths are those of a virtual detector through the axis.
    divergence = 0.0 if isinstance(geometry, ParallelBeam) else 1 / geometry.source_distance
    magnification = 1 + divergence * getattr(geometry, "detector_distance", 0.0)
    row_step, step = (np.array([1.0, *np.ravel(geometry.detector_spacing)])[-2:] / magnification).tolist()
    row_offset, offset = (np.array([0.0, *np.ravel(geometry.detector_offset)])[-2:] / magnification).tolist()
    shape, pixel_size = (1, *projector.image_shape)[-3:], (row_step, *projector.pixel_size)[-3:]
    data = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
    _, rows, bins = data.shape
    if (fewer := max(1, round(rows * row_step / pixel_size[0]))) < rows:
        data, rows, row_step = resize(data, (fewer, bins)), fewer, row_step * rows / fewer

    angles = np.deg2rad(geometry.angles_deg)
    u, v = centers(bins, step, offset), centers(rows, row_step, row_offset)
    weights = _ray_weights(angles, (np.arange(bins) - (bins - 1) / 2) * step + offset, step, divergence)
    data = data * data.new_tensor(weights)[:, None] / (1 + divergence**2 * (u**2 + v[:, None] ** 2)).sqrt()

    # Filtering spreads the data past the detector's ends, where the image's corners need it.
    radius = math.hypot(shape[1] * pixel_size[1], shape[2] * pixel_size[2]) / 2
    reach = radius / math.sqrt(max(1 - (divergence * radius) ** 2, 0.1)) + abs(offset)
    margin = max(0, math.ceil(reach / step - bins / 2)) + 1
    data = _filter(pad(data, (margin, margin)), window, min(pixel_size[1:]) / step) / step

    z, y, x = (centers(count, size) for count, size in zip(shape, pixel_size, strict=True))
    z, y = z[:, None, None], -y[:, None]
    image = data.new_zeros(shape)
    views_at_once = max(1, _SAMPLES // image.numel())
    for views, theta in zip(data.split(views_at_once), data.new_tensor(angles).split(views_at_once), strict=True):
        cos, sin = theta.cos().view(-1, 1, 1, 1), theta.sin().view(-1, 1, 1, 1)
        zoom = 1 / (1 + divergence * (y * cos - x * sin)).clamp(min=1e-2)
        across = ((x * cos + y * sin) * zoom - offset) * (2 / (data.shape[-1] * step))
        along = (z * zoom - row_offset) * (2 / (rows * row_step))
        grid = torch.stack(torch.broadcast_tensors(across, along), -1).flatten(1, 2)
        image = image + (grid_sample(views[:, None], grid, align_corners=False).view(-1, *shape) * zoom**2).sum(0)
    return image.view(projector.image_shape)


def _filter(data: Tensor, window: str, bins_per_pixel: float) -> Tensor:
    """Convolve the last axis with the band-limited ramp kernel, whose mean is right, unlike that of a sampled |f|."""
    bins = data.shape[-1]
    length = 2 ** math.ceil(math.log2(2 * bins))
    index = torch.arange(length, dtype=data.dtype, device=data.device)
    lag = torch.minimum(index, length - index)
    kernel = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp(min=1)) ** 2)
    frequency = index[: length // 2 + 1] / length
    # A pixel that is wider than a bin holds the mean over its area; a point sample would alias.
    averaging = torch.sinc(frequency * math.sqrt(max(bins_per_pixel**2 - 1, 0)))
    response = torch.fft.rfft(kernel).real * _WINDOWS[window](frequency) * averaging
    return torch.fft.irfft(torch.fft.rfft(data, length) * response, length)[..., :bins]


def _ray_weights(angles: np.ndarray, positions: np.ndarray, step: float, divergence: float) -> np.ndarray:
    """Return (views, bins): the angle that a view stands for, times each ray's share of its line."""
    order = np.argsort(angles % math.tau)
    starts = angles[order] % math.tau
    gaps = np.diff(starts, append=starts[0] + math.tau)
    inner = np.sort(gaps[gaps > 1e-6])[:-1]
    usual = inner.mean() if inner.size else math.pi
    missing = (gaps > 1.5 * usual) & ((gaps == gaps.max()) | (gaps > max(4 * usual, _TAPER)))
    spans = np.where(missing, usual, gaps)
    arcs = np.empty_like(angles)
    arcs[order] = (spans + np.roll(spans, 1)) / 2

    def fade(distance: np.ndarray) -> np.ndarray:
        return np.sin(np.clip(distance, 0, 1) * math.pi / 2) ** 2

    def seen_at_angle(theta: np.ndarray) -> np.ndarray:
        seen = np.ones_like(theta)
        for start, gap in zip(starts[missing], gaps[missing], strict=True):
            from_middle = abs((theta - start - gap / 2 + math.pi) % math.tau - math.pi)
            seen *= fade((from_middle - (gap - usual) / 2) / _TAPER)
        return seen

    def seen_at_position(u: np.ndarray) -> np.ndarray:
        low, high = positions[0] - step / 2, positions[-1] + step / 2
        return fade(np.minimum(u - low, high - u) / max(min(-low, high), step))

    direct, opposite = seen_at_angle(angles), angles[:, None] + math.pi - 2 * np.arctan(divergence * positions)
    total = np.sum(arcs * direct / (direct + seen_at_angle(angles + math.pi)))
    this, other = direct[:, None] * seen_at_position(positions), seen_at_angle(opposite) * seen_at_position(-positions)
    return arcs[:, None] * this / (this + other) * (math.pi / total)
