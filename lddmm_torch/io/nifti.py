"""NIfTI-1 and NIfTI-2, through nibabel."""

import gzip
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import damaged, parsing_with, require, suffix_of
from lddmm_torch.io.placement import RAS, Placement
from lddmm_torch.io.stored import Frame, Stored

NIFTI_SUFFIXES = (".nii", ".nii.gz")
_UNITS = {1: 1e3, 2: 1.0, 3: 1e-3}  # in mm, by the three lowest bits of xyzt_units
_SAME = 0.1  # of a voxel
_LONGEST_NIFTI_1_AXIS = 2**15 - 1


@contextmanager
def _nibabel(path: Path) -> Iterator[Any]:
    """nibabel, without its log of the header fields that it repairs."""
    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with parsing_with("nibabel", path) as nibabel:
            yield nibabel
    finally:
        logger.disabled = was_disabled


def nifti_array(path: Path) -> Stored:
    """A NIfTI file, placed by its sform, or by its qform if it has none. The axes are reversed, as in ITK."""
    with _nibabel(path) as nibabel:
        image = nibabel.load(path, mmap=False)
        header, proxy = image.header, image.dataobj
        sizes = list(header.get_data_shape())
        while len(sizes) > 3 and sizes[-1] == 1:
            sizes.pop()
        shape, unit = tuple(sizes[::-1]), _UNITS.get(int(header["xyzt_units"]) & 7, 1.0)
        zooms = np.abs(header.get_zooms()[: len(shape)]) * np.array([unit] * 3 + [1] * 4)[: len(shape)]
        forms = _forms(header, shape, unit) if len(shape) in (2, 3) else {}
        is_scaled = (proxy.slope, proxy.inter) != (1, 0)
        dtype = np.result_type(proxy.dtype, np.float32) if is_scaled else proxy.dtype
    if dtype.names or (len(shape) > 4 and shape[0] > 1):
        raise ValueError(f"{path} has several values for each pixel; export it in grayscale")
    if min(shape, default=0) < 0 or not np.isfinite(zooms).all():
        raise damaged(path, f"shape {shape} and spacing {zooms[::-1].tolist()}")

    notes = [f"{path.name} has a fourth axis, for time, which comes first in its array"] if len(shape) == 4 else []
    sound = {name: form for name, form in forms.items() if form.is_sound()}
    if broken := forms.keys() - sound.keys():
        notes.append(f"the {' and '.join(sorted(broken))} of {path.name} is no grid, and is not used")
    name, placement = next(iter(sound.items()), ("", None))
    qform = sound.get("qform")
    if placement and qform and (apart := placement.distance_to(qform)) > _SAME * min(placement.spacing):
        notes.append(f"{path.name} is placed by its sform; its qform, which ITK may prefer, is {apart:.3g} mm away")
    else:
        qform = None
    spacing = placement.spacing if placement else tuple(np.where(zooms > 0, zooms, 1.0)[::-1].tolist())

    def load() -> np.ndarray:
        with _nibabel(path):
            values = proxy.get_unscaled().reshape(sizes, order="F").T
            if suffix_of(path) == ".nii.gz":
                _check_sum(path)
        return values * dtype.type(proxy.slope) + dtype.type(proxy.inter) if is_scaled else values

    code = int(header[f"{name}_code"]) if name else 0
    return Stored(
        Frame(path, "nifti", shape, dtype, None, spacing, placement, unit, "RAS", code, qform), load, notes=(*notes,)
    )


def _forms(header: Any, shape: tuple[int, ...], unit: float) -> dict[str, Placement]:
    """The placements that the header states, the sform first."""
    forms = {}
    for name, get in (("sform", header.get_sform), ("qform", header.get_qform)):
        if header[f"{name}_code"] > 0:
            try:
                columns = get()[:3].T * RAS * unit
            except ValueError:  # no unit quaternion
                columns = np.zeros((4, 3))
            forms[name] = Placement(columns[3], columns[: len(shape)][::-1], shape)
    return forms


def _check_sum(path: Path) -> None:
    """gzip compares its checksum only at the end of the file, which nibabel does not read."""
    with gzip.open(path) as file:
        while file.read(2**24):
            pass


def _header(frame: Frame, dtype: np.dtype, count: int | None, interval: float | None) -> Any:
    nibabel = require("nibabel", "writing NIfTI files")
    grid = (frame.placement or Placement.upright(frame.shape[-3:], frame.spacing and frame.spacing[-3:])).as_volume()
    sizes = frame.shape[::-1] if count is None else (*grid.shape[::-1], count)
    header = nibabel.Nifti1Header() if max(sizes) <= _LONGEST_NIFTI_1_AXIS else nibabel.Nifti2Header()
    header.set_data_shape(sizes)
    header.set_data_dtype(dtype)
    affine = np.eye(4)
    affine[:3] = (np.array([*grid.steps[::-1], grid.origin]) * RAS).T / frame.unit
    header.set_qform(affine, frame.nifti_code)
    header.set_sform(affine, frame.nifti_code)
    header["pixdim"][4] = interval or 1.0
    header["xyzt_units"] = next(code for code, unit in _UNITS.items() if math.isclose(unit, frame.unit))
    return header


@contextmanager
def nifti_writer(
    path: Path, frame: Frame, dtype: np.dtype, count: int | None = None, interval: float | None = None
) -> Iterator[Callable[[np.ndarray], object]]:
    """Yield a function that appends an array of the frame's shape: once, or `count` times for a series."""
    header = _header(frame, dtype, count, interval)
    with gzip.open(path, "wb", compresslevel=1) if suffix_of(path) == ".nii.gz" else path.open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        yield lambda array: file.write(np.ascontiguousarray(array, header.get_data_dtype()).data)
