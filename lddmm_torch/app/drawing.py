"""What all figures share: a sheet of panels, and ways to show images and volumes."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lddmm_torch.atomic import atomic_path

# Inches. A fixed layout draws in half the time of one that matplotlib works out.
_PANEL, _GAP, _TITLE, _HEADER, _FOOT = 2.7, 0.25, 0.5, 0.3, 0.45
_LETTERS_PER_INCH = 12


class Sheet:
    """A figure of `count` square panels, filled row by row."""

    def __init__(self, count: int, columns: int, heading: str) -> None:
        self._columns = min(columns, count)
        self._width = self._columns * (_PANEL + _GAP) + _GAP
        self._height = math.ceil(count / columns) * (_PANEL + _TITLE) + _HEADER + _FOOT
        self._used = 0
        self._figure = Figure(figsize=(self._width, self._height), dpi=100)
        lines = textwrap.fill(heading, int(_LETTERS_PER_INCH * self._width))  # matplotlib's own wrapping parses math
        self._figure.text(0.5, 1 - 0.1 / self._height, lines, ha="center", va="top", parse_math=False)

    def axes(self, title: str, margin: float = 0.0) -> Axes:
        """The next panel; `margin` inches at its left and below are left for tick labels."""
        row, column = divmod(self._used, self._columns)
        self._used += 1
        left = _GAP + column * (_PANEL + _GAP)
        top = self._height - _HEADER - row * (_PANEL + _TITLE) - _TITLE
        side = _PANEL - margin
        box = ((left + margin) / self._width, (top - side) / self._height, side / self._width, side / self._height)
        axes = self._figure.add_axes(box)
        center = (left + _PANEL / 2) / self._width
        self._figure.text(center, (top + 0.06) / self._height, title, ha="center", va="bottom", size=9)
        return axes

    def image(
        self, title: str, image: np.ndarray, limits: tuple[float, float], colors: str = "gray", aspect: float = 1.0
    ) -> Axes:
        """The next panel, showing a 2D array whose pixels are `aspect` times as high as wide."""
        axes = self.axes(title)
        # Colored first: matplotlib resamples bytes several times faster than values.
        pixels = colormaps[colors]((image - limits[0]) / (limits[1] - limits[0] or 1.0), bytes=True)
        axes.imshow(pixels, aspect=aspect, interpolation="nearest" if min(image.shape) < 300 else "antialiased")
        axes.set_axis_off()
        return axes

    def sinogram(self, title: str, sinogram: np.ndarray) -> None:
        """The next panel, showing (views, bins) as a square."""
        views, bins = sinogram.shape
        self.image(title, sinogram, value_range(sinogram), aspect=bins / views)

    def save(self, path: Path) -> None:
        with atomic_path(path) as scratch:
            self._figure.savefig(scratch, pil_kwargs={"compress_level": 2})


def value_range(*arrays: np.ndarray) -> tuple[float, float]:
    return min(float(np.nanmin(array)) for array in arrays), max(float(np.nanmax(array)) for array in arrays)


def square_pixels(image: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Stretch each axis by its entry of `sides`, repeating rows or columns."""
    for axis, side in enumerate(sides):
        count = round(image.shape[axis] * side)
        image = image.take(((np.arange(count) + 0.5) * image.shape[axis] / count).astype(int), axis)
    return image


def sections(image: np.ndarray, pixel_size: Sequence[float], point: Sequence[int]) -> np.ndarray:
    """An image in true proportions; for a volume, its three sections through `point`, with NaN between them."""
    sides = np.asarray(pixel_size) / min(pixel_size)
    if image.ndim == 2:
        return square_pixels(image, sides)
    top, front, side = (square_pixels(image.take(point[axis], axis), np.delete(sides, axis)) for axis in range(3))
    (rows, columns), slices = top.shape, len(front)
    gap = max(1, rows // 32)
    sheet = np.full((rows + gap + slices, columns + gap + slices), np.nan)
    sheet[:rows, :columns], sheet[-slices:, :columns], sheet[:rows, -slices:] = top, front, side.T
    return sheet


def mosaic(volume: np.ndarray) -> np.ndarray:
    """All slices of a volume, left to right and top to bottom; an image is returned as it is."""
    if volume.ndim == 2:
        return volume
    slices, rows, columns = volume.shape
    across = math.ceil(math.sqrt(slices * rows / columns))
    down = math.ceil(slices / across)
    tiles = np.pad(volume.astype(float), ((0, across * down - slices), (0, 1), (0, 1)), constant_values=np.nan)
    return tiles.reshape(down, across, rows + 1, columns + 1).swapaxes(1, 2).reshape(down * (rows + 1), -1)
