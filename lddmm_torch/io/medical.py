"""NRRD and MetaImage, through SimpleITK, and the header fields that ITK passes over."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import damaged, listing, millimeters, parsing, require, suffix_of
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.stored import Frame, Stored
from lddmm_torch.io.text import to_text

ITK_SUFFIXES = (".nrrd", ".nhdr", ".mha", ".mhd")
_LONGEST_HEADER = 2**20
_UNIT_NAMES = ("pm", "angstrom", "nm", "um", "mm", "cm", "dm", "m", "inch")


@contextmanager
def _itk(purpose: str) -> Iterator[Any]:
    """SimpleITK without its printed warnings: the faults that they hint at are raised as errors here."""
    sitk = require("SimpleITK", purpose)
    shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield sitk
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(shown)


def _fields(path: Path) -> dict[str, str]:
    """The text header, by lower-case names without spaces."""
    with parsing(path), path.open("rb") as file:
        text = file.read(_LONGEST_HEADER).decode("latin-1")
    text = re.split("ElementDataFile" if suffix_of(path).startswith(".m") else r"\n\r?\n", text, maxsplit=1)[0]
    pairs = re.findall(r"^([A-Za-z][\w ]*)[:=]=?(.*)", text, re.MULTILINE)
    return {name.replace(" ", "").lower(): value.strip() for name, value in pairs}


def _units(path: Path, fields: dict[str, str], rank: int, notes: list[str]) -> np.ndarray:
    """The length in mm of the unit of x, y and z."""
    stated = fields.get("spaceunits") or fields.get("units") or fields.get("distanceunits", "")
    stated = to_text(stated.encode("latin-1"))
    names = re.findall(r'"([^"]*)"', stated) or stated.split() or ["mm"]
    names = (names * 3 if len(names) == 1 else [*names, *names[-1:] * 3])[:3]
    lengths = [millimeters(name) for name in names]
    if unknown := {name for name, length in zip(names[:rank], lengths, strict=False) if not length} - {"", "?"}:
        notes.append(f"{path.name} gives its lengths in {', '.join(sorted(unknown))}, which are taken as mm")
    return np.array([length or 1.0 for length in lengths])


def _unapplied(path: Path, fields: dict[str, str]) -> list[str]:
    notes = []
    if "oldmin" in fields and "oldmax" in fields:
        notes.append(f"{path.name} was quantized from {fields['oldmin']} to {fields['oldmax']}, which is not undone")
    has_matrix = fields.keys() & {"transformmatrix", "rotation", "orientation"}
    if not has_matrix and fields.get("anatomicalorientation", "RAI") not in ("RAI", "RA", "???", "??"):
        orientation = fields["anatomicalorientation"]
        notes.append(f"{path.name} has no TransformMatrix, and as in ITK its orientation {orientation} is not applied")
    return notes


def itk_array(path: Path) -> Stored:
    """One NRRD or MetaImage file."""
    purpose = f"reading {suffix_of(path)} files"
    with _itk(purpose) as sitk, parsing(path):
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
        dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
        fields = _fields(path)
        slope = float(fields.get("elementtointensityfunctionslope", 1))
        offset = float(fields.get("elementtointensityfunctionoffset", 0))
    is_layered = reader.GetNumberOfComponents() > 1 and "segment0_id" in fields
    if is_layered:  # older files have a layer for each segment, and do not number them
        segments = [name.removesuffix("_id") for name in fields if re.fullmatch(r"segment\d+_id", name)]
        later = [fields.get(f"{s}_name", s) for s in segments if fields.get(f"{s}_layer", s[len("segment") :]) != "0"]
        message = f"{path} has segments in several layers, which labels cannot hold. Those above the first are left out"
        warnings.warn(f"{message}: {listing(later, len(later))}; export them on their own.", stacklevel=1)
    elif reader.GetNumberOfComponents() != 1:
        raise ValueError(f"{path} has {reader.GetNumberOfComponents()} values for each pixel; export it in grayscale")
    rank, sizes, notes = reader.GetDimension(), list(reader.GetSize()), _unapplied(path, fields)
    while len(sizes) > 3 and sizes[-1] == 1:
        sizes.pop()
    units, spatial = _units(path, fields, rank, notes), min(rank, 3)
    axes = np.zeros((spatial + 1, 3))
    axes[:-1, :spatial] = (np.reshape(reader.GetDirection(), (rank, rank)) * reader.GetSpacing()).T[:spatial, :spatial]
    axes[-1, :spatial] = reader.GetOrigin()[:spatial]
    shape = tuple(sizes[::-1])
    placement = Placement(axes[-1] * units, axes[-2::-1] * units, shape[-spatial:])
    if not placement.is_sound():
        raise damaged(path, "its spacing and directions make no grid")
    if (slope, offset) != (1, 0):
        dtype = np.result_type(dtype, np.float32)

    def load() -> np.ndarray:
        with _itk(purpose) as sitk, parsing(path):
            values = sitk.GetArrayFromImage(reader.Execute()).reshape(*shape, -1)[..., 0]
        return values if (slope, offset) == (1, 0) else values * dtype.type(slope) + dtype.type(offset)

    spacing = (*reader.GetSpacing()[spatial : len(shape)][::-1], *placement.spacing)
    space = "RAS" if fields.get("space", "").lower().startswith(("ras", "right-anterior")) else "LPS"
    placed = placement if len(shape) == spatial else None
    frame = Frame(path, "itk", shape, dtype, None, spacing, placed, float(units[0]), space)
    return Stored(frame, load, notes=tuple(notes))


def itk_grid(frame: Frame, unit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spacing, origin and direction matrix in ITK's order (x, y, z), with `unit` mm as the unit of length."""
    rank = len(frame.shape)
    grid = frame.placement or Placement.upright(frame.shape, frame.spacing)
    if rank == 2 and np.abs(grid.steps[:, 2]).max() > 1e-6 * min(grid.spacing):  # ITK has no 2D image in 3D space
        grid = Placement.upright(frame.shape, grid.spacing)
    spacing = np.array(grid.spacing[::-1])
    return spacing / unit, grid.origin[:rank] / unit, grid.steps[::-1, :rank].T / spacing


def write_itk(path: Path, array: np.ndarray, frame: Frame, unit: float) -> None:
    """Write an array of the frame's shape, or with one more axis of components, with lengths in `unit` mm."""
    spacing, origin, direction = itk_grid(frame, unit)
    with _itk(f"writing {suffix_of(path)} files") as sitk:
        image = sitk.GetImageFromArray(array, isVector=array.ndim > len(frame.shape))
        image.SetSpacing(spacing.tolist())
        image.SetOrigin(origin.tolist())
        image.SetDirection(direction.ravel().tolist())
        sitk.WriteImage(image, str(path))
    if unit != 1 and suffix_of(path) in ITK_SUFFIXES:
        _state_unit(path, next(name for name in _UNIT_NAMES if millimeters(name) == unit), len(spacing))


def _state_unit(path: Path, name: str, rank: int) -> None:
    """Add the unit, which ITK cannot write, near the end of the header."""
    is_nrrd = suffix_of(path) == ".nrrd"
    added = "space units:" + f' "{name}"' * rank if is_nrrd else f"DistanceUnits = {name}"
    content, end = path.read_bytes(), b"\n\n" if is_nrrd else b"\nElementDataFile"
    path.write_bytes(content.replace(end, f"\n{added}".encode() + end, 1))
