"""The frames of DICOM files, classic or enhanced, as one kind of slice."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.files import read_dataset, reading, sop_class

PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing")
_BYTES_OF_A_FRAME = 8  # at least, however well it is compressed


@dataclass(frozen=True, eq=False)
class Slice:
    """One picture of a file. Lengths are in mm, and what the file does not state is None."""

    path: Path
    header: Any = field(repr=False)  # the file's dataset, without its pixels
    frame: int | None  # from 0, in a multi-frame file
    groups: tuple[Any, ...] = field(repr=False)  # the functional groups that apply to it, its own first

    def get(self, keyword: str, default: Any = None) -> Any:
        """The value of an attribute, wherever the file keeps it for this frame."""
        with reading(self.path) as pydicom:
            tag = pydicom.datadict.tag_for_keyword(keyword)
            found = (place[tag] for place in (*self.groups, self.header) if tag in place)
            return next((element.value for element in found if not element.is_empty), default)

    def numbers(self, keyword: str, count: int) -> np.ndarray | None:
        """An attribute that holds `count` finite numbers."""
        if (value := self.get(keyword)) is None:
            return None
        with reading(self.path):
            numbers = np.array(value, dtype=float).ravel()
            if len(numbers) != count or not np.isfinite(numbers).all():
                raise ValueError(f"{keyword} is {value}")
        return numbers

    def number(self, keyword: str, default: float) -> float:
        numbers = self.numbers(keyword, 1)
        return default if numbers is None else numbers.item()

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.number("Rows", 0)), int(self.number("Columns", 0))

    @property
    def spacing(self) -> tuple[float, float] | None:
        """Between rows and between columns."""
        stated = (self.numbers(keyword, 2) for keyword in _SPACINGS)
        return next(((float(s[0]), float(s[1])) for s in stated if s is not None and s.min() > 0), None)

    @property
    def thickness(self) -> float | None:
        """The distance to the next slice, for want of positions."""
        return abs(self.number("SpacingBetweenSlices", 0)) or abs(self.number("SliceThickness", 0)) or None

    @property
    def axes(self) -> np.ndarray | None:
        """Unit vectors `(3, 3)` along the normal, from row to row and from column to column."""
        cosines = self.numbers("ImageOrientationPatient", 6)
        if cosines is None or np.linalg.norm(normal := np.cross(cosines[:3], cosines[3:])) < 0.5:
            return None
        axes = np.array([normal, cosines[3:], cosines[:3]])
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)

    @property
    def position(self) -> np.ndarray | None:
        """The center of the first pixel."""
        position = self.numbers("ImagePositionPatient", 3)
        if position is None or self.frame is None or any("ImagePositionPatient" in group for group in self.groups):
            return position
        # The file gives the first frame's position only.
        if (axes := self.axes) is None:
            return None
        if (offsets := self.numbers("GridFrameOffsetVector", int(self.number("NumberOfFrames", 1)))) is not None:
            return position + (offsets[self.frame] - offsets[0]) * axes[0]
        step = self.number("SpacingBetweenSlices", 0) or self.thickness or 1.0
        return position + self.frame * step * axes[0]


def read_slices(path: Path) -> list[Slice]:
    """The pictures of a file, in its own order; none for an index, contours, a plan or a report."""
    header = read_dataset(path, defer=True)
    with reading(path):
        pixels = [keyword for keyword in PIXEL_KEYWORDS if keyword in header]
        if not pixels:
            kind = sop_class(header)
            if kind is None or "Image Storage" in kind.name or not len(header):
                raise ValueError("it has no pixels")
            return []
        for keyword in pixels:
            delattr(header, keyword)
        count = int(header.get("NumberOfFrames") or 1)
        own = header.get("PerFrameFunctionalGroupsSequence") or []
        if not (0 < count * _BYTES_OF_A_FRAME <= path.stat().st_size and len(own) in (0, count)):
            raise ValueError(f"it claims {count} frames and describes {len(own)}")
        if not math.prod((header.Rows, header.Columns)):
            raise ValueError("it has no rows or no columns")
        shared = _macros(header.get("SharedFunctionalGroupsSequence") or [])
        if count == 1 and not own:
            return [Slice(path, header, None, shared)]
        return [Slice(path, header, frame, _macros(own[frame : frame + 1]) + shared) for frame in range(count)]


def _macros(items: Any) -> tuple[Any, ...]:
    """The datasets in the public sequences of a functional group."""
    sequences = [element.value for item in items for element in item if element.VR == "SQ" and not element.is_private]
    return tuple(sequence[0] for sequence in sequences if sequence)
