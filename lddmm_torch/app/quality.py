"""How close an image is to the truth."""

import numpy as np
import torch

from lddmm_torch.separable import apply_per_axis

_WINDOW_SIGMA = 1.5
_WINDOW_RADIUS = 5


def _window(size: int) -> torch.Tensor:
    """The (size, size) matrix of the Gaussian window, with replicated edges."""
    offsets = np.arange(-_WINDOW_RADIUS, _WINDOW_RADIUS + 1)
    taps = np.exp(-0.5 * (offsets / _WINDOW_SIGMA) ** 2)
    rows = np.arange(size)[:, None]
    matrix = np.zeros((size, size))
    np.add.at(matrix, (rows, (rows + offsets).clip(0, size - 1)), taps / taps.sum())
    return torch.from_numpy(matrix)


def ssim(image: np.ndarray, target: np.ndarray, data_range: float) -> float:
    """Mean structural similarity (Wang et al., 2004) over all pixels, with MATLAB's window and edges."""
    windows = [_window(size) for size in image.shape]

    def mean(array: np.ndarray) -> np.ndarray:
        return apply_per_axis(windows, torch.from_numpy(array)).numpy()

    x, y = image.astype(float), target.astype(float)
    mean_x, mean_y = mean(x), mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    luminance = (2 * product + c1) / (squares + c1)
    structure = (2 * (mean(x * y) - product) + c2) / (mean(x * x + y * y) - squares + c2)
    return float((luminance * structure).mean())


def best_factor(image: np.ndarray, target: np.ndarray) -> float:
    """The c that minimizes ‖c image - target‖."""
    x = image.astype(float)
    return float(np.vdot(x, target) / np.vdot(x, x)) if x.any() else 1.0


def quality(image: np.ndarray, target: np.ndarray) -> dict[str, float]:
    """PSNR and SSIM over the truth's range after the best intensity factor, and SSIM in the paper's convention.

    The paper takes the image as it is, and a data range of 1 whatever the image holds.
    """
    scaled = image.astype(float) * best_factor(image, target)
    peak = float(np.abs(target).max())
    with np.errstate(divide="ignore"):
        psnr = 10 * np.log10(peak**2 / np.mean((scaled - target) ** 2))
    return {"psnr": float(psnr), "ssim": ssim(scaled, target, peak), "paper_ssim": ssim(image, target, 1.0)}
