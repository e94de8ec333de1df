"""Errors that are smooth along the detector, and the filter that makes them white."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lddmm_torch.separable import apply_per_axis, cosines
from lddmm_torch.tensors import from_host, to_host

# The gain of each band of frequencies, from the constant up; the last holds for all higher ones. Empty is white noise.
Gains = tuple[float, ...]

BANDS_PER_OCTAVE = 2
MOST_MODES = 256  # along an axis; on a larger detector all finer ones are one band, which keeps the filter cheap


class Bands:
    """The cosine modes of the detector, grouped by their frequency. A band means the same on every level.

    `shape` counts the detector's bins, and `extent` gives the lengths of its sides in any unit. The frequency along
    each side counts with its share in `counted`, or else in full.
    """

    def __init__(
        self, shape: tuple[int, ...], extent: tuple[float, ...], like: Tensor, counted: ArrayLike = 1.0
    ) -> None:
        self.shape, self.like = shape, like
        self.waves = [cosines(size, min(size, MOST_MODES), like) for size in shape]
        self.of_mode, self.sizes = _grouping(shape, tuple(max(extent) / np.array(extent) * counted))

    @property
    def frequencies(self) -> np.ndarray:
        """Each band's typical frequency, in half waves across the detector's longest side, plus 1."""
        return 2 ** (np.arange(len(self.sizes)) / BANDS_PER_OCTAVE)

    def noise_variance(self, energies: np.ndarray) -> np.ndarray:
        """That of white noise, summed over the views, from the finest octave of its `energies` (..., bands)."""
        return energies[..., -BANDS_PER_OCTAVE:].sum(-1) / self.sizes[-BANDS_PER_OCTAVE:].sum()

    def analyze(self, views: Tensor) -> Tensor:
        return apply_per_axis([waves.T for waves in self.waves], views)

    def synthesize(self, modes: Tensor) -> Tensor:
        return apply_per_axis(self.waves, modes)


def by_band(bands: Bands | None, first: Tensor, second: Tensor) -> np.ndarray:
    """The inner products (B, bands) of two residuals (B, M) within each band. With no `bands`, all is one."""
    whole = (first * second).sum(1, keepdim=True)
    if bands is None:
        return to_host(whole)
    views = torch.stack([first, second]).view(2, len(first), -1, *bands.shape)
    products, index = bands.analyze(views).prod(0).sum(1).flatten(1), torch.from_numpy(bands.of_mode.ravel())
    sums = to_host(whole.new_zeros(len(whole), len(bands.sizes)).index_add_(1, index.to(whole.device), products))
    if bands.of_mode.size < math.prod(bands.shape):
        sums[:, -1] += to_host(whole)[:, 0] - sums.sum(1)
    return sums


@lru_cache(16)
def _grouping(shape: tuple[int, ...], steps: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The band of each mode that is kept, and the number of all modes in each band, for these `steps` of frequency."""
    axes = [np.arange(min(size, MOST_MODES)) * step for size, step in zip(shape, steps, strict=True)]
    frequency = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0).clip(max=MOST_MODES)
    of_mode = np.rint(BANDS_PER_OCTAVE * np.log2(1 + frequency)).astype(np.int64)
    sizes = np.bincount(of_mode.ravel())
    sizes[-1] += math.prod(shape) - of_mode.size
    return of_mode, sizes


def gain_table(gains: Sequence[Gains], count: int) -> np.ndarray:
    """Each item's gains in the first `count` bands."""
    return np.array([[*own, *(own[-1:] or (1.0,)) * count][:count] for own in gains])


def kept_share(bands: Bands | None, gains: Gains) -> float:
    """The share of the measurements that still count, if the `gains` fall again toward fine detail."""
    if bands is None:
        return 1.0
    table = gain_table([gains], len(bands.sizes))[0]
    return float(np.average((table / np.maximum.accumulate(table)) ** 2, weights=bands.sizes))


class Whitening:
    """The symmetric filter with each item's `gains`, on arrays (B, ..., *detector)."""

    def __init__(self, bands: Bands, gains: Sequence[Gains]) -> None:
        self.bands, self.gains, table = bands, gains, gain_table(gains, len(bands.sizes))
        self._finest = from_host(table[:, -1], bands.like)
        self._excess = from_host((table - table[:, -1:])[:, bands.of_mode], bands.like)

    def __call__(self, views: Tensor) -> Tensor:
        between = [1] * (views.ndim - 1 - len(self.bands.shape))
        excess = self._excess.view(len(views), *between, *self._excess.shape[1:])
        smooth = self.bands.synthesize(self.bands.analyze(views) * excess)
        return torch.addcmul(smooth, views, self._finest.view(-1, *[1] * (views.ndim - 1)))
