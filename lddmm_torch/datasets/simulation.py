"""Simulated measurements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.separable import resize
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector

PHOTONS = 1e5  # in a bin of the open beam
SCATTER_WIDTHS = (0.12, 0.3)  # of the two Gaussians that spread the scatter, in widths of the panel


@dataclass(frozen=True)
class Scanner:
    """`scatter` is its ratio to the primary beam in the shadow, and `exposure` the deviation of a view's logarithm.

    With `hardening`, half of the photons are attenuated by that share more and half by that share less.
    """

    scatter: float = 0.0
    hardening: float = 0.0
    exposure: float = 0.0

    def measure(self, integrals: Tensor, seed: int = 0) -> Tensor:
        """-log of the counts (views, *bins) over those of the open beam."""
        from scipy import ndimage  # which `import lddmm_torch` does not wait for

        random, lengths = np.random.default_rng(seed), integrals.double().numpy()
        intensity = np.exp(-lengths) * np.cosh(self.hardening * lengths)
        for view, length in zip(intensity, lengths, strict=True):
            if self.scatter:
                sources, shadow = view * length, length > 0.15 * lengths.max()
                spread = sum(ndimage.gaussian_filter(sources, width * view.shape[-1]) for width in SCATTER_WIDTHS)
                view += self.scatter * spread * view[shadow].sum() / np.sum(spread * shadow)
            view *= math.exp(self.exposure * random.standard_normal())
        return torch.from_numpy(-np.log(random.poisson(PHOTONS * intensity).clip(1) / PHOTONS)).float()


def add_noise(sinogram: np.ndarray, level: float, seed: int = 0) -> np.ndarray:
    """Add the paper's noise: Gaussian, `level` times the sinogram's standard deviation, clipped to its range.

    The paper's "5 %" is `level=0.05`.
    """
    if not 0 <= level < math.inf:
        raise ValueError(f"The noise level must be 0 or more, such as 0.05 for 5 %, not {level}.")
    clean = np.asarray(sinogram)
    noisy = clean + level * clean.std() * np.random.default_rng(seed).standard_normal(clean.shape)
    return noisy.clip(clean.min(), clean.max()).astype(np.result_type(clean.dtype, np.float32))


def average(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Average the last axes over the cells of another grid on the same box."""
    return resize(torch.from_numpy(np.ascontiguousarray(array)), shape).numpy()


def project(
    image: np.ndarray,
    geometry: ParallelBeam | FanBeam | ConeBeam,
    pixel_size: float | Sequence[float],
    rays: int = 1,
    isocenter: Sequence[float] | None = None,
) -> np.ndarray:
    """Project an image, averaging `rays` rays along each axis of a detector bin."""
    bins = geometry.sinogram_shape[1:]
    finer = replace(
        geometry,
        detector_shape=tuple(rays * count for count in bins),
        detector_spacing=(np.asarray(geometry.detector_spacing) / rays).tolist(),
    )
    projector = Projector(finer, image.shape, pixel_size, isocenter=isocenter)
    return average(projector(torch.from_numpy(image)).numpy(), bins)
