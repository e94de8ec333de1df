"""Simulated measurements."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from lddmm_torch.separable import resize
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector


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
