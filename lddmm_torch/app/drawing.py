"""What all figures share: a sheet of panels, and ways to show images and volumes."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy.optimize import linear_sum_assignment

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.placement import Placement

# Inches. A fixed layout draws in half the time of one that matplotlib works out.
_PANEL, _GAP, _TITLE, _HEADER, _FOOT = 2.7, 0.25, 0.5, 0.3, 0.45
_LETTERS_PER_INCH = 12
_MARKING: dict[str, Any] = {"color": "orange", "path_effects": [withStroke(linewidth=1.5, foreground="black")]}
# Down the sections as radiologists see them, in patient coordinates: to the feet, to the back, to the left.
_DOWN = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
SIDES = "APRL", "SIRL", "SIAP"  # at the top, bottom, left and right of an axial, a coronal and a sagittal section


@dataclass(frozen=True)
class Upright:
    """Turns a patient's volume so that its sections are axial, coronal and sagittal, as a clinic reads them."""

    order: tuple[int, ...]
    flipped: tuple[int, ...]

    @classmethod
    def of(cls, placement: Placement) -> "Upright":
        cosines = _DOWN @ placement.steps.T / placement.spacing
        order = linear_sum_assignment(np.abs(cosines), maximize=True)[1]
        return cls(tuple(order.tolist()), tuple(np.flatnonzero(cosines[range(3), order] < 0).tolist()))

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        return np.flip(volume.transpose(self.order), self.flipped)

    def point(self, indices: Sequence[int], shape: Sequence[int]) -> list[int]:
        """Where a voxel of a volume of `shape` then is."""
        return [shape[a] - 1 - indices[a] if k in self.flipped else indices[a] for k, a in enumerate(self.order)]


def label_sides(axes: Axes, letters: str, box: Sequence[float] = (0, 0, 1, 1), size: float = 9) -> None:
    """At the top, bottom, left and right of a `box`: its left, bottom, width and height as shares of the panel."""
    places = (0.5, 0.98, "center", "top"), (0.5, 0.01, "center", "bottom"), (0.01, 0.5, "left", "center")
    for letter, (x, y, across, up) in zip(letters, [*places, (0.99, 0.5, "right", "center")], strict=True):
        at = box[0] + x * box[2], box[1] + y * box[3]
        axes.text(*at, letter, transform=axes.transAxes, ha=across, va=up, size=size, **_MARKING)


def add_scale(axes: Axes, mm: float) -> None:
    """A bar of a round length, on a panel whose x axis counts in so many `mm`."""
    width = mm * abs(np.diff(axes.get_xlim())[0])
    decade = 10 ** math.floor(math.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= width / 4 * 1.001)
    axes.plot([0.04, 0.04 + length / width], [0.04, 0.04], transform=axes.transAxes, linewidth=2, **_MARKING)
    axes.text(0.04, 0.06, f"{length:g} mm", transform=axes.transAxes, size=8, va="bottom", **_MARKING)


class Sheet:
    """A figure of `count` square panels, filled row by row. With a `placement`, its volumes are a patient's."""

    def __init__(self, count: int, columns: int, heading: str, placement: Placement | None = None) -> None:
        self._upright = None if placement is None else Upright.of(placement)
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
        self._figure.text(
            center, (top + 0.06) / self._height, title, ha="center", va="bottom", size=9, parse_math=False
        )
        return axes

    def image(
        self, title: str, image: np.ndarray, limits: tuple[float, float], colors: str = "gray", aspect: float = 1.0
    ) -> Axes:
        """The next panel, showing a 2D array whose pixels are `aspect` times as high as wide."""
        return show_image(self.axes(title), image, limits, colors, aspect)

    def sections(
        self,
        title: str,
        image: np.ndarray,
        pixel_size: Sequence[float],
        point: Sequence[int],
        limits: tuple[float, float],
        colors: str = "gray",
    ) -> None:
        """The next panel, showing an image, or a volume's sections through `point`."""
        if (upright := self._upright) is None:
            self.image(title, sections(image, pixel_size, point), limits, colors)
            return
        sizes = np.take(pixel_size, upright.order)
        axial, coronal, sagittal = _cuts(upright(image), sizes, upright.point(point, image.shape))
        (rows, columns), slices = axial.shape, len(coronal)
        gap = max(1, rows // 32)
        sheet = np.full((rows + gap + slices, columns + gap + rows), np.nan)
        sheet[:rows, :columns], sheet[-slices:, :columns], sheet[-slices:, -rows:] = axial, coronal, sagittal
        axes = self.image(title, sheet, limits, colors)
        boxes = (0, slices + gap, columns, rows), (0, 0, columns, slices), (columns + gap, 0, rows, slices)
        for letters, box in zip(SIDES, boxes, strict=True):
            label_sides(axes, letters, np.divide(box, sheet.shape[::-1] * 2).tolist(), 6)

    def sinogram(self, title: str, sinogram: np.ndarray) -> None:
        """The next panel, showing (views, bins) as a square."""
        views, bins = sinogram.shape
        self.image(title, sinogram, value_range(sinogram), aspect=bins / views)

    def save(self, path: Path) -> None:
        save_figure(self._figure, path)


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, pil_kwargs={"compress_level": 2})


def show_image(
    axes: Axes, image: np.ndarray, limits: tuple[float, float], colors: str = "gray", aspect: float = 1.0
) -> Axes:
    # Colored first: matplotlib resamples bytes several times faster than values.
    pixels = colormaps[colors]((image - limits[0]) / (limits[1] - limits[0] or 1.0), bytes=True)
    axes.imshow(pixels, aspect=aspect, interpolation="nearest" if min(image.shape) < 300 else "antialiased")
    axes.set_axis_off()
    return axes


def value_range(*arrays: np.ndarray) -> tuple[float, float]:
    return min(float(np.nanmin(array)) for array in arrays), max(float(np.nanmax(array)) for array in arrays)


def square_pixels(image: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Stretch each axis by its entry of `sides`, repeating rows or columns."""
    for axis, side in enumerate(sides):
        count = round(image.shape[axis] * side)
        image = image.take(((np.arange(count) + 0.5) * image.shape[axis] / count).astype(int), axis)
    return image


def _cuts(volume: np.ndarray, sizes: np.ndarray, point: Sequence[int]) -> list[np.ndarray]:
    return [square_pixels(volume.take(point[axis], axis), np.delete(sizes / sizes.min(), axis)) for axis in range(3)]


def sections(image: np.ndarray, pixel_size: Sequence[float], point: Sequence[int]) -> np.ndarray:
    """An image in true proportions; for a volume, its three sections through `point`, with NaN between them."""
    if image.ndim == 2:
        return square_pixels(image, np.asarray(pixel_size) / min(pixel_size))
    top, front, side = _cuts(image, np.asarray(pixel_size), point)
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
