"""A drawn core of porous rock, before and after a press has shortened it and started a shear band."""

import numpy as np

from lddmm_torch.datasets.canvas import cell_centers, coverage

_RADIUS, _HALF_HEIGHT = 0.36, 0.42  # in sides of the image, as are all lengths here
_LATTICE, _GRAIN = 64, 0.022  # of the random field whose peaks are grains and whose troughs are pores
_SHORTENING, _BULGE = 0.04, 0.03
_BAND_NORMAL, _BAND_SLIP, _BAND_WIDTH = (0.8, 0.0, 0.6), (-0.012, 0.0, 0.016), 0.08
_SHIFT = 0.01, -0.015, 0.0
_BLUR = 1.0  # of the scanner, in the voxels that are drawn
_INVERSE_STEPS = 6  # each gains nearly a digit


def press_displacement(points: np.ndarray) -> np.ndarray:
    """The true displacement (3, ...) of the template's `points` (3, ...), in sides of the image from its middle."""
    z, y, x = points
    widening = _BULGE * np.cos(np.pi / 2 * z / _HALF_HEIGHT)
    side = np.tanh(sum(n * p for n, p in zip(_BAND_NORMAL, points, strict=True)) / _BAND_WIDTH)
    smooth = -_SHORTENING * z, widening * y, widening * x
    return np.stack([own + slip * side + shift for own, slip, shift in zip(smooth, _BAND_SLIP, _SHIFT, strict=True)])


def draw_press(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The template and the target, each of `size`³ voxels."""
    from scipy import ndimage  # which `import lddmm_torch` does not wait for

    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((_LATTICE,) * 3), _GRAIN * _LATTICE)
    field /= field.std()

    def draw(points: np.ndarray) -> np.ndarray:
        depth = np.minimum(_RADIUS - np.hypot(points[1], points[2]), _HALF_HEIGHT - np.abs(points[0]))
        level = ndimage.map_coordinates(field, (points + 0.5) * _LATTICE - 0.5, np.float32, order=1, mode="nearest")
        rock = 0.15 + 0.35 * coverage(level + 0.8, 0.3) + 0.5 * coverage(level - 0.9, 0.3)
        return ndimage.gaussian_filter(rock * coverage(depth, 1 / size), _BLUR, output=np.float32)

    origins = points = cell_centers((size,) * 3) - 0.5
    for _ in range(_INVERSE_STEPS):
        origins = points - press_displacement(origins)
    return draw(points), draw(origins)
