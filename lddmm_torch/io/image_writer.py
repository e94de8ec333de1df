"""Writing images, and series of them, in the format, frame and units of a template."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.containers import write_container
from lddmm_torch.io.dicom.writer import write_ct_series
from lddmm_torch.io.files import StrPath, atomic_slices, suffix_of
from lddmm_torch.io.image import WATER, Image
from lddmm_torch.io.medical import write_itk
from lddmm_torch.io.mrc import write_mrc
from lddmm_torch.io.nifti import nifti_writer
from lddmm_torch.io.pictures import write_png
from lddmm_torch.io.stored import Frame
from lddmm_torch.io.tiff import hyperstack_writer, write_tiff
from lddmm_torch.tensors import to_numpy

MEDICAL_FORMATS = ("nifti", "itk", "dicom")  # those that can hold any placement
_MOST_COMPRESSED_VALUES = 2**25  # gzip takes several seconds for these
_ONE_FILE = {".mhd": ".mha", ".nhdr": ".nrrd"}  # a header and its data file cannot be replaced in one step


def frame_of(image: Image, pixel_size: float | tuple[float, ...] | None = None) -> Frame:
    """The frame to write in. A file that places its image in space keeps its own spacing, whatever `pixel_size`."""
    shape = tuple(image.array.shape)
    frame = image.frame or Frame(Path(), "npy", shape, np.dtype(np.float32), axes=tuple(range(len(shape))))
    pixel_size = image.pixel_size if pixel_size is None else pixel_size
    if frame.placement is not None or pixel_size is None:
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


def _as_stored(array: np.ndarray, like: Image, frame: Frame, intensities: bool) -> np.ndarray:
    """The array in the file's units and order of axes."""
    if array.shape != like.array.shape:
        raise ValueError(f"the array has shape {array.shape} and the template {like.array.shape}; resample it first")
    if intensities and frame.hounsfield:
        array = array * (1000 / WATER)
        array -= 1000
    return np.ascontiguousarray(frame.to_stored(array))


def write_image(stem: StrPath, array: ArrayLike, like: Image, *, intensities: bool = True) -> Path:
    """Write `array` in the format, frame and units of `like`, and return the path: `stem` and the format's suffix.

    Values keep their floating-point precision wherever the format has it. A PNG or JPEG template gives a PNG of its
    bit depth and, if that rounds anything, a TIFF with the exact values beside it. DICOM has 16 bits over the range.

    Args:
        intensities: False for labels, a Jacobian determinant or anything else that is not in the template's units.
            These are not turned into CT numbers, and go to NIfTI or TIFF where DICOM or PNG would change them.
    """
    array, frame = to_numpy(array), frame_of(like)
    if array.dtype.kind != "f":
        array = array.astype(np.result_type(np.min_scalar_type(array.min()), np.min_scalar_type(array.max()), np.uint8))
    elif array.dtype == np.float16:
        array = array.astype(np.float32)
    array = _as_stored(array, like, frame, intensities)

    def named(suffix: str) -> Path:
        return output_path(f"{Path(stem)}{suffix}", frame)

    suffix = suffix_of(frame.path) if like.frame else ".npy"
    if frame.format == "png":
        return _write_picture(named(".png"), array, frame, intensities)
    if frame.format == "folder":
        with atomic_slices(named(""), len(array), ".tif") as paths:
            for path, picture in zip(paths, array, strict=True):
                write_tiff(path, picture, frame.spacing)
        return named("")
    if frame.format == "dicom" and frame.dicom and frame.placement:
        # Other kinds of DICOM image have no place for a slope or a position.
        if intensities and frame.dicom.header.get("Modality") == "CT" and np.isfinite(array).all():
            with atomic_slices(named(""), len(array), ".dcm") as paths:
                write_ct_series(paths, array, frame.placement, frame.dicom, named("").name)
            return named("")
        suffix = ".nrrd" if len(array) == 1 else ".nii.gz"  # ITK reads one NIfTI slice back as 2D
    path = named(_ONE_FILE.get(suffix, suffix))
    with atomic_path(path) as scratch:
        _write_file(scratch, array, frame)
    return path


def _write_file(path: Path, array: np.ndarray, frame: Frame) -> None:
    if suffix_of(path).startswith(".nii"):
        with nifti_writer(path, frame, array.dtype) as append:
            append(array)
    elif frame.format in MEDICAL_FORMATS:
        write_itk(path, array, frame, frame.unit)
    elif frame.format in ("tiff", "ome"):
        write_tiff(path, array, frame.spacing, ome=frame.format == "ome")
    elif frame.format == "mrc":
        write_mrc(path, array, frame)
    else:
        write_container(path, array, frame)


def _write_picture(path: Path, array: np.ndarray, frame: Frame, intensities: bool) -> Path:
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
    write_png(path, pixels, frame.spacing)
    return path


def series_path(stem: StrPath, count: int, like: Image) -> Path:
    """Where `series_writer` writes: 4D NIfTI for a template in a medical format, and else an ImageJ TIFF."""
    frame = frame_of(like)
    nifti = ".nii.gz" if count * like.array.size <= _MOST_COMPRESSED_VALUES else ".nii"
    return output_path(f"{Path(stem)}{nifti if frame.format in MEDICAL_FORMATS else '.tif'}", frame)


@contextmanager
def series_writer(
    stem: StrPath,
    count: int,
    like: Image,
    *,
    intensities: bool = True,
    dtype: DTypeLike = np.float32,
    interval: float | None = None,
) -> Iterator[Callable[[ArrayLike], None]]:
    """Yield a function that appends each of `count` frames, of which only one is held at a time.

    The file, at `series_path`, appears once the block ends with every frame written. `intensities` is as for
    `write_image`, and `interval` is the time between frames.
    """
    path, frame, written = series_path(stem, count, like), frame_of(like), 0
    if count < 1:
        raise ValueError(f"{path} would have {count} frames; give at least one")
    if frame.format != "nifti":
        frame = replace(frame, unit=1.0)
    if frame.format not in MEDICAL_FORMATS:  # a hyperstack has the image's own axes
        frame = replace(frame_of(Image(like.array, like.pixel_size)), hounsfield=frame.hounsfield)
    writer = nifti_writer if frame.format in MEDICAL_FORMATS else hyperstack_writer

    with atomic_path(path) as scratch, writer(scratch, frame, np.dtype(dtype), count, interval) as write:

        def append(array: ArrayLike) -> None:
            nonlocal written
            if written == count:
                raise ValueError(f"{path} has all of its {count} frames already")
            write(_as_stored(to_numpy(array), like, frame, intensities))
            written += 1

        yield append
        if written < count:
            raise ValueError(f"{path} got {written} of its {count} frames, and is not written")
