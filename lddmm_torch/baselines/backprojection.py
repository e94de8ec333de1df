"""Filtered back-projection. Parallel rays are the limit of a distant source, and 2D is a single slice."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lddmm_torch.baselines.inputs import checked, solve_each
from lddmm_torch.baselines.orbit import Orbit, orbit_of
from lddmm_torch.separable import resize
from lddmm_torch.tensors import ArrayLike
from lddmm_torch.tomography import Projector

# Functions of the frequency in cycles per bin
_WINDOWS = {
    "ramp": torch.ones_like,
    "cosine": lambda frequency: torch.cos(math.pi * frequency),
    "hann": lambda frequency: torch.cos(math.pi * frequency).square(),
}
_SAMPLES = 2**19  # back-projected at a time


def fbp(sinogram: ArrayLike, projector: Projector, window: str = "ramp") -> Tensor:
    """Reconstruct (..., *image_shape) by filtered back-projection; for a cone beam, by Feldkamp, Davis and Kress.

    Views may be uneven and cover any range. A line that is measured twice, as in a short scan or with a displaced
    detector, is shared smoothly between its two rays. Under 180°, the views are scaled up to a total of 180°.
    An object may be wider than the detector, and a `VectorBeam` may wobble about a circle around any axis.
    `window` is "ramp" (none), "cosine" or "hann", from the sharpest to the smoothest.
    """
    if window not in _WINDOWS:
        raise ValueError(f"window must be one of {', '.join(_WINDOWS)}, not {window!r}.")
    return solve_each(partial(_fbp, window=window), projector, checked(sinogram, "sinogram", projector.sinogram_shape))


def _fbp(projector: Projector, sinogram: Tensor, window: str) -> Tensor:
    orbit = orbit_of(projector.geometry)
    if orbit is None:
        raise ValueError(
            "fbp needs views on a circle, with the detector's columns along its axis: "
            "use baselines.tv for other geometries."
        )
    data = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
    _, rows, bins = data.shape
    # Along (x, y, z) from here on. A 2D image is as thick as its one detector row.
    row_step, step = orbit.spacing.mean(0)
    shape = np.array((*projector.image_shape[::-1], 1)[:3])
    pixel_size = np.array((*projector.pixel_size[::-1], row_step)[:3])
    corner = -(shape - 1) / 2 * pixel_size - (*projector.isocenter[::-1], 0)[:3] - orbit.center
    coordinates = [start + size * np.arange(n) for start, size, n in zip(corner, pixel_size, shape, strict=True)]

    if (fewer := max(1, round(rows * row_step / np.linalg.norm(orbit.axis * pixel_size)))) < rows:
        data, orbit = resize(data, (fewer, bins)), replace(orbit, steps=orbit.steps * [[rows / fewer], [1]])
    # Filtering spreads the data past the detector's ends, where the image's corners need it.
    corners = np.array(list(product(*(values[[0, -1]] for values in coordinates))))
    radius = np.linalg.norm(np.cross(corners, orbit.axis), axis=1).max() + pixel_size.max()
    reach = radius / math.sqrt(max(1 - (orbit.divergence.max() * radius) ** 2, 0.1))
    offset = np.abs(np.einsum("vi,vi->v", orbit.middle, orbit.steps[:, 1])).max() / step
    overhang = _overhang(data)
    margin = math.ceil(max((reach + offset) / step - bins / 2 + 1, overhang.max().item()))
    bins_per_pixel = np.delete(pixel_size, np.abs(orbit.axis).argmax()).min() / step
    weights = orbit.ray_weights(bins) / orbit.spacing[:, 1:]

    image = data.new_zeros(shape[::-1].tolist())
    at_once = max(1, _SAMPLES // max(image.numel(), data[0].numel()))
    for start in range(0, len(data), at_once):
        views = slice(start, start + at_once)
        continued = _continued(data[views] * _cosines(orbit, views, data), overhang[views], margin)
        shares = data.new_tensor(np.pad(weights[views], ((0, 0), (margin, margin)), "edge"))[:, None]
        filtered = _filter(continued * shares, window, bins_per_pixel)
        image = image + _smear(filtered, orbit, views, coordinates)
    return image.view(projector.image_shape)


def _cosines(orbit: Orbit, views: slice, data: Tensor) -> Tensor:
    """(views, rows, bins): the cosine of the angle between each ray and the detector's normal."""
    row, column = (torch.arange(n, dtype=data.dtype, device=data.device) - (n - 1) / 2 for n in data.shape[1:])
    slopes = np.concatenate([(orbit.middle - orbit.foot)[:, None], orbit.steps], 1) * orbit.divergence[:, None, None]
    middle, down, across = data.new_tensor(slopes[views])[..., None, None].unbind(1)
    return (1 + (middle + down * row[:, None] + across * column).square().sum(1)).rsqrt()


def _overhang(data: Tensor) -> Tensor:
    """(views, rows, 2): for how many bins the object's shadow goes on past each end of a row, if it is like a disk."""
    ends, deepest = data[..., [0, -1]], data.amax((1, 2), keepdim=True).clamp(min=torch.finfo(data.dtype).tiny)
    return ((ends / deepest).clamp(0, 1).square() * (data.shape[-1] / 2)).clamp(min=1).detach()


def _continued(data: Tensor, overhang: Tensor, margin: int) -> Tensor:
    """Add `margin` bins at each end of the rows, in which they fade out. A step there would become a bright rim."""
    beyond = torch.arange(1, margin + 1, dtype=data.dtype, device=data.device)
    fade = (1 + torch.cos(math.pi * (beyond / overhang[..., None]).clamp(max=1))) / 2
    before, after = (data[..., [0, -1], None] * fade).unbind(-2)
    return torch.cat([before.flip(-1), data, after], -1)


def _smear(filtered: Tensor, orbit: Orbit, views: slice, coordinates: Sequence[np.ndarray]) -> Tensor:
    """Sum the views, each read where a voxel's ray meets it and weighted by the voxel's squared magnification."""
    x, y, z = (filtered.new_tensor(values) for values in coordinates)

    def along(directions: np.ndarray) -> Tensor:
        """The scalar product (views, ...) with each voxel's place; constant along the slices wherever it can be."""
        a, b, c = filtered.new_tensor(directions)[..., None, None, None].unbind(1)
        in_slice = a * x + b * y[:, None]
        return in_slice + c * z[:, None, None] if directions[:, 2].any() else in_slice

    zoom = 1 / (1 - along(orbit.to_source[views] * orbit.divergence[views, None])).clamp(min=1e-2)
    # These rows take a point on the detector to the coordinates of grid_sample.
    duals = np.linalg.pinv(orbit.steps[views]).swapaxes(1, 2).round(15) * 2 / np.array(filtered.shape[1:])[:, None]
    places = []
    for dual in duals[:, 1], duals[:, 0]:
        foot, middle = (
            filtered.new_tensor((dual * point[views]).sum(1)).view(-1, 1, 1, 1) for point in (orbit.foot, orbit.middle)
        )
        places.append((along(dual) - foot) * zoom + (foot - middle))
    shape = len(filtered), len(z), len(y), len(x)
    grid = torch.stack([place.expand(shape) for place in places], -1).flatten(1, 2)
    return (grid_sample(filtered[:, None], grid, align_corners=False).view(shape) * zoom.square()).sum(0)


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
