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

# Down the sections as radiologists see them, in patient coordinates: to the feet, to the back, to the left.
_DOWN = np.array([[0, 0, -1], [0, 1, 0], [1, 0, 0]])
_TITLES = "Axial", "Coronal", "Sagittal"
_MOST_NAMES = 12


class ContourSheet:
    """Sections of `image` through the voxel `point`, to which structures are added one at a time."""

    def __init__(self, image: np.ndarray, placement: Placement, point: Sequence[int]) -> None:
        self._shape, self._point = image.shape, point
        spacing = np.array(placement.spacing)
        cosines = _DOWN @ placement.steps.T / spacing
        self._order = linear_sum_assignment(np.abs(cosines), maximize=True)[1]
        self._flipped = tuple(np.flatnonzero(cosines[range(3), self._order] < 0))
        self._sheet = Sheet(4, 4, "Planned contours (dashed) and moved ones (solid) on the result")
        self._keys: list[Line2D] = []

        sections = self._sections(Region((0, 0, 0), image))
        heights, widths = spacing[self._order][[[1, 0, 0], [2, 2, 1]]]
        self._panels = [
            self._sheet.image(title, section, value_range(*sections), aspect=aspect)
            for title, section, aspect in zip(_TITLES, sections, heights / widths, strict=True)
        ]

    def add(self, moved: MovedStructure) -> None:
        rgb = moved.structure.color
        color = f"C{len(self._keys)}" if rgb is None else "#" + bytes(rgb).hex()
        shown = False
        for region, style in (moved.before, "dashed"), (moved.after, "solid"):
            for panel, section in zip(self._panels, self._sections(region), strict=True):
                if section.min() < 0.5 < section.max():
                    panel.contour(section, [0.5], colors=color, linestyles=style, linewidths=0.8)
                    shown = True
        if shown:
            self._keys.append(Line2D([], [], color=color, label=moved.structure.name))

    def save(self, path: Path) -> None:
        panel = self._sheet.axes("")
        panel.set_axis_off()
        keys = self._keys[:_MOST_NAMES]
        legend = panel.legend(keys, [""] * len(keys), loc="center left", frameon=False, fontsize=9)
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set(text=key.get_label(), parse_math=False)
        self._sheet.save(path)

    def _sections(self, region: Region) -> list[np.ndarray]:
        sections = []
        for axis in self._order:
            section = np.zeros([1 if other == axis else size for other, size in enumerate(self._shape)], np.float32)
            if 0 <= (index := self._point[axis] - region.corner[axis]) < region.coverage.shape[axis]:
                box = tuple(slice(1) if other == axis else part for other, part in enumerate(region.box))
                section[box] = region.coverage.take([index], axis)
            sections.append(np.flip(section.transpose(self._order), self._flipped).squeeze(len(sections)))
        return sections
