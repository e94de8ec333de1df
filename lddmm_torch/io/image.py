"""Images, read with their voxel size and orientation and written back with them."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.containers import write_container
from lddmm_torch.io.files import StrPath, atomic_slices, suffix_of
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.medical import MODALITY, write_dicom, write_itk
from lddmm_torch.io.pictures import write_tiff
from lddmm_torch.io.stored import Frame

_WATER = 0.02  # attenuation in 1/mm, at about 65 keV
_ONE_FILE = {".mhd": ".mha", ".nhdr": ".nrrd"}  # a header and its data file cannot be replaced in one step


@dataclass(frozen=True, eq=False)
class Image:
    """An image from a file; `Image(array)` stands for one from no file, and is written as `.npy`.

    Attributes:
        array: `(rows, columns)` or `(slices, rows, columns)`, floating point.
        pixel_size: Along each axis, in mm where the file has a unit; None if the file does not say.
        frame: What the writers need to store an array as this one was stored. Its content is private.
        notes: What was changed or assumed while reading, for the user.
    """

    array: np.ndarray
    pixel_size: tuple[float, ...] | None = None
    frame: Frame | None = None
    notes: tuple[str, ...] = ()


def read_image(
    path: StrPath, key: str | None = None, hounsfield: bool | Literal["auto"] = "auto", *, slice_axis: int = 0
) -> Image:
    """Read a 2D or 3D gray image from a file, a numbered folder or a DICOM series.

    Args:
        path: The suffix gives the format.
        key: Which of several arrays: its name in the file, a pattern of file names, or a DICOM series UID.
        hounsfield: Whether the values are CT numbers, to be turned into attenuation, 0.02/mm · (1 + HU / 1000).
            "auto" says yes for DICOM CT, and for any image with a peak of air at -1000.
        slice_axis: The stored axis of a volume that runs along the rotation axis; often -1 in MATLAB files.
    """
    if hounsfield not in (True, False, "auto"):
        raise ValueError(f"hounsfield is {hounsfield!r}; set it to true, false or auto")
    if slice_axis not in range(-3, 3):
        raise ValueError(f"slice_axis is {slice_axis!r}; set it to 0, 1 or 2")
    stored = open_array(path, key)
    stored.check_real()
    frame, notes = stored.frame, list(stored.notes)
    axes = [axis for axis, size in enumerate(frame.shape) if size > 1]
    if len(axes) not in (2, 3):
        raise ValueError(f"{frame.path} holds an array of shape {frame.shape}; save one 2D or 3D gray image")
    array = stored.read().squeeze()
    if len(axes) == 3:
        axes.insert(0, axes.pop(slice_axis))
        array = np.moveaxis(array, slice_axis, 0)
        if array.shape[-1] in (3, 4) and min(array.shape[:2]) >= 16:
            notes.append(f"{frame.path} is read as a volume of {array.shape[-1]} columns; is it a color picture?")
    array = np.array(array, dtype=np.result_type(array.dtype, np.float32), order="C")

    if hounsfield == "auto":
        hounsfield = frame.tags.get(MODALITY) == "CT" or _has_air_peak(array)
    if hounsfield:
        array += 1000
        array *= _WATER / 1000
        np.maximum(array, 0, out=array)
        notes.append(f"CT numbers were turned into attenuation (water {_WATER}/mm; -1000 and below give 0)")
    invalid = ~np.isfinite(array)
    if invalid.all():
        raise ValueError(f"{frame.path} holds only NaN or infinite values; export it again")
    if invalid.any():
        array[invalid] = 0
        notes.append(f"{np.count_nonzero(invalid)} NaN or infinite pixels of {frame.path.name} were set to 0")
    pixel_size = tuple(float(frame.spacing[axis]) for axis in axes) if frame.spacing else None
    return Image(array, pixel_size, replace(frame, axes=tuple(axes), hounsfield=bool(hounsfield)), tuple(notes))


def _has_air_peak(array: np.ndarray) -> bool:
    """Whether values gather at -1000 and end there, which those of a merely signed image do not."""
    air = np.count_nonzero((array >= -1100) & (array <= -900))
    below = np.count_nonzero((array >= -1300) & (array < -1100))
    return bool(air > 0.01 * array.size and air > 5 * below)


def frame_of(image: Image, pixel_size: float | tuple[float, ...] | None = None) -> Frame:
    """The frame to write in. A file that places its image in space keeps its own spacing, whatever `pixel_size`."""
    shape = tuple(image.array.shape)
    frame = image.frame or Frame(Path(), "npy", shape, np.dtype(np.float32), axes=tuple(range(len(shape))))
    pixel_size = image.pixel_size if pixel_size is None else pixel_size
    if frame.direction is not None or pixel_size is None:
        return frame
    if np.size(pixel_size) not in (1, len(shape)) or not np.all(np.greater(pixel_size, 0)):
        raise ValueError(f"pixel_size is {pixel_size}; give one positive number, or one for each of {len(shape)} axes")
    spacing = np.ones(len(frame.shape))
    spacing[list(frame.axes)] = pixel_size
    return replace(frame, spacing=tuple(spacing.tolist()))


def output_path(path: StrPath, frame: Frame) -> Path:
    """`path`, unless the template was read from there."""
    path = Path(path).expanduser()
    if path.exists() and frame.path.exists() and path.samefile(frame.path):
        raise ValueError(f"{path} is an input, and inputs are never overwritten; choose another name or folder")
    return path


def write_image(stem: StrPath, array: ArrayLike, like: Image, *, intensities: bool = True) -> Path:
    """Write `array` in the format, frame and units of `like`, and return the path: `stem` and the format's suffix.

    Values keep their floating-point precision wherever the format has it. A PNG or JPEG template gives a PNG of its
    bit depth and, if that rounds anything, a TIFF with the exact values beside it. DICOM has 16 bits over the range.

    Args:
        intensities: False for labels, a Jacobian determinant or anything else that is not in the template's units.
            These are not turned into CT numbers, and go to NIfTI or TIFF where DICOM or PNG would change them.
    """
    array, frame = np.asarray(array), frame_of(like)
    if array.shape != like.array.shape:
        raise ValueError(f"the array has shape {array.shape} and the template {like.array.shape}; resample it first")
    if array.dtype.kind != "f":
        array = array.astype(np.result_type(np.min_scalar_type(array.min()), np.min_scalar_type(array.max()), np.uint8))
    elif array.dtype == np.float16:
        array = array.astype(np.float32)
    if intensities and frame.hounsfield:
        array = array * (1000 / _WATER) - 1000
    array = np.ascontiguousarray(frame.to_stored(array))

    def named(suffix: str) -> Path:
        return output_path(f"{Path(stem)}{suffix}", frame)

    suffix = suffix_of(frame.path) if like.frame else ".npy"
    if frame.format == "png":
        return _write_png(named(".png"), array, frame, intensities)
    if frame.format == "folder":
        with atomic_slices(named(""), len(array), ".tif") as paths:
            for path, picture in zip(paths, array, strict=True):
                write_tiff(path, picture, frame.spacing)
        return named("")
    if frame.format == "dicom":
        # Other kinds of DICOM image have no place for a slope or a position.
        if intensities and frame.tags.get(MODALITY) == "CT" and np.isfinite(array).all():
            with atomic_slices(named(""), len(array), ".dcm") as paths:
                write_dicom(paths, array, frame)
            return named("")
        suffix = ".nrrd" if len(array) == 1 else ".nii.gz"  # ITK reads one NIfTI slice back as 2D
    path = named(_ONE_FILE.get(suffix, suffix))
    with atomic_path(path) as scratch:
        if frame.format in ("itk", "dicom"):
            write_itk(scratch, array, frame)
        elif frame.format in ("tiff", "ome"):
            write_tiff(scratch, array, frame.spacing, ome=frame.format == "ome")
        else:
            write_container(scratch, array, frame)
    return path


def _write_png(path: Path, array: np.ndarray, frame: Frame, intensities: bool) -> Path:
    import PIL.Image

    top = np.iinfo(frame.dtype).max
    rounded = np.rint(array.astype(np.float64))
    pixels = np.nan_to_num(rounded).clip(0, top).astype(frame.dtype)
    if not np.array_equal(pixels, array):
        exact = output_path(path.with_suffix(".tif"), frame)
        with atomic_path(exact) as scratch:
            write_tiff(scratch, array, frame.spacing)
        if not intensities:
            return exact
        if clipped := np.count_nonzero(pixels != rounded):
            message = f"{clipped} pixels lie outside 0 to {top} and are clipped in {path.name}; {exact.name} has them"
            warnings.warn(message, stacklevel=3)
    with atomic_path(path) as scratch:
        PIL.Image.fromarray(pixels).save(scratch)
    return path
