"""The planned and the moved contours on three sections of the result."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from lddmm_torch.app.drawing import Sheet, value_range
from lddmm_torch.app.patient.contours import MovedStructure
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.regions import Region

# Down the sections as radiologists see them, in patient coordinates: to the feet, to the back, to the left.
_DOWN = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
_TITLES = "Axial", "Coronal", "Sagittal"
_MOST_NAMES = 12
_CLOSE_MM = 120  # the side of a close view


class ContourSheet:
    """Sections of `image` through the voxel `point`, whole and close up. Structures are added one at a time."""

    def __init__(self, image: np.ndarray, placement: Placement, point: Sequence[int]) -> None:
        self._shape, self._point = image.shape, point
        spacing = np.array(placement.spacing)
        cosines = _DOWN @ placement.steps.T / spacing
        self._order = linear_sum_assignment(np.abs(cosines), maximize=True)[1]
        self._flipped = tuple(np.flatnonzero(cosines[range(3), self._order] < 0).tolist())
        self._sheet = Sheet(7, 4, "Planned contours (dashed) and moved ones (solid) on the result")
        self._keys: list[Line2D] = []

        sections = self._sections(Region((0, 0, 0), image))
        marker = self._sections(Region(tuple(point), np.ones((1, 1, 1))))
        self._panels: list[Axes] = []
        for is_close in False, True:
            for index, section in enumerate(sections):
                height, width = np.delete(spacing[self._order], index)
                panel = self._sheet.image(_TITLES[index], section, value_range(*sections), aspect=height / width)
                if is_close:
                    (row, column), reach = np.argwhere(marker[index])[0], _CLOSE_MM / 2
                    panel.set_xlim(column - reach / width, column + reach / width)
                    panel.set_ylim(row + reach / height, row - reach / height)
                panel.autoscale(False)
                self._panels.append(panel)
            if not is_close:
                self._legend = self._sheet.axes("")

    def add(self, moved: MovedStructure) -> None:
        rgb = moved.structure.color
        color = f"C{len(self._keys)}" if rgb is None else "#" + bytes(rgb).hex()
        shown = False
        for region, style in (moved.before, "dashed"), (moved.after, "solid"):
            for panel, section in zip(self._panels, 2 * self._sections(region), strict=True):
                if section.min() < 0.5 < section.max():
                    panel.contour(section, [0.5], colors=color, linestyles=style, linewidths=0.8)
                    shown = True
        if shown:
            self._keys.append(Line2D([], [], color=color, label=moved.structure.name))

    def save(self, path: Path) -> None:
        self._legend.set_axis_off()
        keys = self._keys[:_MOST_NAMES]
        legend = self._legend.legend(keys, [""] * len(keys), loc="center left", frameon=False, fontsize=9)
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set(text=key.get_label(), parse_math=False)
        self._sheet.save(path)

    def _sections(self, region: Region) -> list[np.ndarray]:
        sections: list[np.ndarray] = []
        for axis in self._order:
            section = np.zeros([1 if other == axis else size for other, size in enumerate(self._shape)], np.float32)
            if 0 <= (index := self._point[axis] - region.corner[axis]) < region.coverage.shape[axis]:
                box = tuple(slice(1) if other == axis else part for other, part in enumerate(region.box))
                section[box] = region.coverage.take([index], axis)
            sections.append(np.flip(section.transpose(self._order), self._flipped).squeeze(len(sections)))
        return sections
