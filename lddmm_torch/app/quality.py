"""How close an image is to the truth."""

import numpy as np
from scipy.ndimage import gaussian_filter

_WINDOW_SIGMA = 1.5
_WINDOW_RADIUS = 5
_SLAB_PIXELS = 2**23  # scored at a time, so that the temporaries of a large volume stay small


def _slabs(image: np.ndarray) -> list[slice]:
    thickness = max(1, _SLAB_PIXELS // image[0].size)
    return [slice(start, start + thickness) for start in range(0, len(image), thickness)]


def _similarity(x: np.ndarray, y: np.ndarray, data_range: float) -> np.ndarray:
    def mean(array: np.ndarray) -> np.ndarray:
        return gaussian_filter(array, _WINDOW_SIGMA, mode="nearest", radius=_WINDOW_RADIUS)

    mean_x, mean_y = mean(x), mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    luminance = (2 * product + c1) / (squares + c1)
    structure = (2 * (mean(x * y) - product) + c2) / (mean(x * x + y * y) - squares + c2)
    return luminance * structure


def ssim(image: np.ndarray, target: np.ndarray, data_range: float, factor: float = 1.0) -> float:
    """Mean structural similarity (Wang et al., 2004) of `factor` times `image`, with MATLAB's window and edges."""
    total = 0.0
    for slab in _slabs(image):
        wide = slice(max(0, slab.start - _WINDOW_RADIUS), slab.stop + _WINDOW_RADIUS)
        values = _similarity(factor * image[wide].astype(float), target[wide].astype(float), data_range)
        total += values[slab.start - wide.start : slab.stop - wide.start].sum()
    return float(total / image.size)


def best_factor(image: np.ndarray, target: np.ndarray) -> float:
    """The c that minimizes ‖c image - target‖."""

    def inner(other: np.ndarray) -> float:
        return sum(float(np.vdot(image[slab].astype(float), other[slab])) for slab in _slabs(image))

    return inner(target) / inner(image) if image.any() else 1.0


def quality(image: np.ndarray, target: np.ndarray) -> dict[str, float]:
    """PSNR and SSIM over the truth's range after the best intensity factor, and SSIM in the paper's convention.

    The paper takes the image as it is, and a data range of 1 whatever the image holds.
    """
    factor, peak = best_factor(image, target), float(np.abs(target).max())
    squares = np.sum([np.sum((factor * image[slab].astype(float) - target[slab]) ** 2) for slab in _slabs(image)])
    with np.errstate(divide="ignore"):
        psnr = 10 * np.log10(peak**2 * image.size / squares)
    return {"psnr": float(psnr), "ssim": ssim(image, target, peak, factor), "paper_ssim": ssim(image, target, 1.0)}
