"""A file's points before they meet an image, and what the file's words say about their coordinates."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lddmm_torch.io.files import millimeters

# "physical" is LPS or RAS, and "xyz" is not known to be either physical or an index.
System = Literal["index", "xyz", "physical", "LPS", "RAS"]

UNIT = r"[mcunµμ]m|(?:milli|centi|micro|nano)?met(?:er|re)s?|microns?"
INDEX = r"index|indices|voxels?|vox|pixels?|px|ijk"
_SIZE = re.compile(rf"(pixel|voxel)[ _]?(size|spacing)[^,;]*|\d ?({UNIT})\b( (pixel|voxel)s?)?")
_PHYSICAL = re.compile(r"physical|world|(patient|scanner|dicom)[ _](coord|space|frame)")


@dataclass(frozen=True, eq=False)
class PointTable:
    """`coordinates` are `(N, d)` in the order x, y, z, which for indices is column, row, slice; lengths are in mm."""

    coordinates: np.ndarray
    system: System
    names: tuple[str, ...] = ()  # of the other columns
    cells: tuple[tuple[str, ...], ...] = ()  # theirs, for each point
    source: Literal["", "slicer", "imagej"] = ""
    notes: tuple[str, ...] = ()


def stated_system(path: Path, text: str) -> tuple[System, float]:
    """What a title or a header says that coordinates are, and the length of their unit in mm."""
    if unknown := set(re.findall(r"\b([LR][AP][SI]|[lr]pi|rps)\b", text)) - {"LPS", "RAS"}:
        raise ValueError(f"{path} gives its points in {unknown.pop()}; convert them to LPS or RAS, and say which")
    text = _SIZE.sub("", text.lower()).replace("_", " ")
    units = {millimeters(unit) or 1.0 for unit in re.findall(rf"\b({UNIT}|(?<=in )m|(?<=[(\[])m)\b", text)}
    systems = set(re.findall(r"\b(lps|ras)\b", text))
    is_physical, is_index = bool(units or systems or _PHYSICAL.search(text)), re.search(rf"\b({INDEX}|rows?)\b", text)
    if len(units) > 1 or len(systems) > 1 or (is_physical and is_index):
        raise ValueError(
            f"{path} mentions several units or coordinate systems; head its columns `x_lps_mm` or `x_ras_mm` and "
            "so on, or `slice`, `row` and `column`"
        )
    if not is_physical:
        return "index" if is_index else "xyz", 1.0
    return "LPS" if "lps" in systems else "RAS" if systems else "physical", units.pop() if units else 1.0


def first_index(text: str) -> int:
    """0, or 1 if a title says that indices count from there."""
    return int(bool(re.search(r"\b(1|one)[- ](based|indexed)|(count\w*|start\w*) (from|at) (1|one)\b", text.lower())))
