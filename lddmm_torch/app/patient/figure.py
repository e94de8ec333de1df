"""The planned and the moved contours on upright sections of the result."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lddmm_torch.app.drawing import SIDES, Sheet, Upright, add_scale, label_sides, show_image, value_range
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.regions import Region
from lddmm_torch.io.radiotherapy.structures import Structure

TITLES = "Axial", "Coronal", "Sagittal"
_MOST_NAMES = 12
_CLOSE_MM = 120  # the side of a close view


class Sections:
    """Those of an `image` through the voxel `point`, with the structures that are added."""

    def __init__(self, image: np.ndarray, placement: Placement, point: Sequence[int]) -> None:
        self._shape, self._point, self._upright = image.shape, point, Upright.of(placement)
        self._spacing = np.take(placement.spacing, self._upright.order)
        self._images = self._cut(Region((0, 0, 0), image))
        self._keys: list[Line2D] = []
        self._outlines: list[tuple[int, str, str, np.ndarray]] = []

    def add(self, structure: Structure, planned: Region | None, moved: Region) -> None:
        color = f"C{len(self._keys)}" if structure.color is None else "#" + bytes(structure.color).hex()
        outlines = [
            (index, color, style, section)
            for region, style in ((planned, "dashed"), (moved, "solid"))
            for index, section in enumerate([] if region is None else self._cut(region))
            if section.min() < 0.5 < section.max()
        ]
        self._outlines += outlines
        self._keys += [Line2D([], [], color=color, label=structure.name)] if outlines else []

    def show(self, axes: Axes, index: int, is_close: bool) -> None:
        """The axial, coronal or sagittal section, whole or close up."""
        height, width = np.delete(self._spacing, index)
        show_image(axes, self._images[index], value_range(*self._images), aspect=height / width)
        if is_close:
            (row, column), reach = np.delete(self._upright.point(self._point, self._shape), index), _CLOSE_MM / 2
            axes.set_xlim(column - reach / width, column + reach / width)
            axes.set_ylim(row + reach / height, row - reach / height)
        axes.autoscale(False)
        for _, color, style, section in (outline for outline in self._outlines if outline[0] == index):
            axes.contour(section, [0.5], colors=color, linestyles=style, linewidths=0.9)
        label_sides(axes, SIDES[index])
        add_scale(axes, width)

    def name_structures(self, axes: Axes) -> None:
        axes.set_axis_off()
        keys = self._keys[:_MOST_NAMES]
        legend = axes.legend(keys, [""] * len(keys), loc="center left", frameon=False, fontsize=9)
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set(text=key.get_label(), parse_math=False)

    def draw(self, path: Path) -> None:
        sheet = Sheet(7, 4, "Planned contours (dashed) and moved ones (solid) on the result")
        for is_close in False, True:
            for index, title in enumerate(TITLES):
                self.show(sheet.axes(title), index, is_close)
            if not is_close:
                self.name_structures(sheet.axes(""))
        sheet.save(path)

    def _cut(self, region: Region) -> list[np.ndarray]:
        whole, cuts = [slice(0, size) for size in self._shape], []
        for index, axis in enumerate(self._upright.order):
            box = [*whole[:axis], slice(self._point[axis], self._point[axis] + 1), *whole[axis + 1 :]]
            cuts.append(self._upright(region.within(box)).squeeze(index))
        return cuts
