"""The planned and the moved contours on three sections of the result."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from lddmm_torch.app.drawing import Sheet, value_range
from lddmm_torch.app.patient.contours import MovedStructure
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.regions import Region
from lddmm_torch.io.radiotherapy.structures import Structure

# Down the sections as radiologists see them, in patient coordinates: to the feet, to the back, to the left.
_DOWN = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
_TITLES = "Axial", "Coronal", "Sagittal"
_MOST_NAMES = 12
_CLOSE_MM = 120  # the side of a close view


class ContourSheet:
    """Sections of an image of `shape` through the voxel `point`, whole and close up, with the structures added."""

    def __init__(self, shape: Sequence[int], placement: Placement, point: Sequence[int]) -> None:
        self._shape, self._point, self._spacing = shape, point, np.array(placement.spacing)
        cosines = _DOWN @ placement.steps.T / self._spacing
        self._order = linear_sum_assignment(np.abs(cosines), maximize=True)[1]
        self._flipped = tuple(np.flatnonzero(cosines[range(3), self._order] < 0).tolist())
        self._cuts: list[tuple[Structure, list[tuple[int, str, np.ndarray]]]] = []

    def add(self, moved: MovedStructure) -> None:
        cuts = [
            (index, style, section)
            for region, style in ((moved.before, "dashed"), (moved.after, "solid"))
            for index, section in enumerate(self._sections(region))
            if section.min() < 0.5 < section.max()
        ]
        self._cuts += [(moved.structure, cuts)] if cuts else []

    def draw(self, path: Path, image: np.ndarray) -> None:
        sheet = Sheet(7, 4, "Planned contours (dashed) and moved ones (solid) on the result")
        sections = self._sections(Region((0, 0, 0), image))
        marker = self._sections(Region(tuple(self._point), np.ones((1, 1, 1))))
        panels, keys = [], list[Line2D]()
        for is_close in False, True:
            for index, section in enumerate(sections):
                height, width = np.delete(self._spacing[self._order], index)
                panel = sheet.image(_TITLES[index], section, value_range(*sections), aspect=height / width)
                if is_close:
                    (row, column), reach = np.argwhere(marker[index])[0], _CLOSE_MM / 2
                    panel.set_xlim(column - reach / width, column + reach / width)
                    panel.set_ylim(row + reach / height, row - reach / height)
                panel.autoscale(False)
                panels.append(panel)
            if not is_close:
                corner = sheet.axes("")
        for structure, cuts in self._cuts:
            color = f"C{len(keys)}" if structure.color is None else "#" + bytes(structure.color).hex()
            keys.append(Line2D([], [], color=color, label=structure.name))
            for index, style, section in cuts:
                for panel in panels[index::3]:
                    panel.contour(section, [0.5], colors=color, linestyles=style, linewidths=0.8)
        corner.set_axis_off()
        keys = keys[:_MOST_NAMES]
        legend = corner.legend(keys, [""] * len(keys), loc="center left", frameon=False, fontsize=9)
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set(text=key.get_label(), parse_math=False)
        sheet.save(path)

    def _sections(self, region: Region) -> list[np.ndarray]:
        sections: list[np.ndarray] = []
        for axis in self._order:
            section = np.zeros([1 if other == axis else size for other, size in enumerate(self._shape)], np.float32)
            if 0 <= (index := self._point[axis] - region.corner[axis]) < region.coverage.shape[axis]:
                box = tuple(slice(1) if other == axis else part for other, part in enumerate(region.box))
                section[box] = region.coverage.take([index], axis)
            sections.append(np.flip(section.transpose(self._order), self._flipped).squeeze(len(sections)))
        return sections
