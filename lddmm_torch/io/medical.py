"""NIfTI, NRRD, MetaImage and DICOM, through SimpleITK."""

import gzip
import math
import struct
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import damaged, listing, parsing, require, suffix_of
from lddmm_torch.io.stored import Frame, Stored

ITK_SUFFIXES = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")
MODALITY = "0008|0060"
_POSITION, _ORIENTATION = "0020|0032", "0020|0037"
# What ties a derived series to its source: the patient, the study and the frame of reference.
_KEPT_TAGS = (
    *("0010|0010", "0010|0020", "0010|0030", "0010|0040", "0018|5100", "0018|0050", MODALITY),
    *("0008|0005", "0008|0020", "0008|0030", "0008|0050", "0020|000d", "0020|0010", "0020|0052"),
)
_SPACING_TOLERANCE = 0.02  # of one slice spacing; positions are stored as rounded decimals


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


def is_dicom(path: Path) -> bool:
    """Whether a file is a DICOM image; they often have no suffix."""
    if not path.is_file() or path.name.upper() == "DICOMDIR" or path.name.startswith("."):
        return False
    with parsing(path), path.open("rb") as file:
        return suffix_of(path) in (".dcm", ".ima") or file.read(132)[128:] == b"DICM"


def _header(sitk: Any, path: Path) -> Any:
    with parsing(path):
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
    if reader.GetNumberOfComponents() != 1:
        raise ValueError(f"{path} has {reader.GetNumberOfComponents()} values for each pixel; export it in grayscale")
    return reader


def _check_nifti_length(path: Path) -> None:
    """ITK fills the missing end of a NIfTI file with zeros, so compare the length with the header's."""
    with parsing(path), gzip.open(path) if suffix_of(path) == ".nii.gz" else path.open("rb") as file:
        header = file.read(348)
        length = file.seek(0, 2)
    for order in "<>":
        if struct.unpack_from(f"{order}i", header) == (348,):
            rank, *sizes = struct.unpack_from(f"{order}8h", header, 40)
            (bits,), (start,) = (
                struct.unpack_from(f"{order}h", header, 72),
                struct.unpack_from(f"{order}f", header, 108),
            )
            expected = int(start) + math.prod(sizes[:rank]) * bits // 8
            if length < expected:
                raise damaged(path, f"{length} of {expected} bytes")


def itk_array(path: Path) -> Stored:
    """One NIfTI, NRRD, MetaImage or DICOM file."""
    dicom = suffix_of(path) not in ITK_SUFFIXES
    purpose = f"reading {'DICOM' if dicom else suffix_of(path)} files"
    with _itk(purpose) as sitk:
        reader = _header(sitk, path)
        dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype

    def load() -> np.ndarray:
        if suffix_of(path).startswith(".nii"):
            _check_nifti_length(path)
        with _itk(purpose) as sitk, parsing(path):
            return sitk.GetArrayFromImage(reader.Execute())

    tags = {tag: reader.GetMetaData(tag).strip() for tag in _KEPT_TAGS if reader.HasMetaDataKey(tag)}
    place = reader.GetSpacing()[::-1], reader.GetOrigin(), reader.GetDirection()
    return Stored(Frame(path, "dicom" if dicom else "itk", reader.GetSize()[::-1], dtype, None, *place, tags), load)


def _series_files(folder: Path, key: str | None) -> list[Path]:
    with _itk("reading DICOM files") as sitk, parsing(folder):
        finder = sitk.ImageSeriesReader
        series = {
            uid: [Path(name) for name in finder.GetGDCMSeriesFileNames(str(folder), uid)]
            for uid in finder.GetGDCMSeriesIDs(str(folder))
        }
    known = {file.name for files in series.values() for file in files}
    for file in sorted(folder.iterdir()):
        if file.name not in known and is_dicom(file):
            raise ValueError(f"{file} is cut off or holds no image; copy it again, or move it out of the folder")
    if key in series or (key is None and len(series) == 1):
        return series[key or next(iter(series))]
    names = listing([f"{uid} ({len(files)} files)" for uid, files in series.items()])
    cause = "holds several DICOM series" if key is None else f"has no series {key}"
    raise ValueError(f"{folder} {cause}; set key= to one of: {names}")


def dicom_series(folder: Path, key: str | None) -> Stored:
    """The slices of one series, ordered along their normal; `key` is its SeriesInstanceUID."""
    slices = [itk_array(file) for file in _series_files(folder, key)]
    if len(slices) == 1:
        return slices[0]
    first = slices[0].frame
    if first.shape[0] != 1 or any(item.shape != first.shape for item in slices):
        raise ValueError(f"the files in {folder} are not single slices of one size; give the path of one file")
    normal = np.reshape(np.array(first.direction), (3, 3))[:, 2]
    slices.sort(key=lambda item: normal @ np.array(item.frame.origin))
    positions = np.array([item.frame.origin for item in slices])
    steps = np.diff(positions @ normal)
    step = float(steps.mean())
    if step == 0 or np.abs(steps - step).max() > _SPACING_TOLERANCE * step:
        raise ValueError(
            f"the slices in {folder} lie {steps.min():g} to {steps.max():g} mm apart, so some are missing or "
            "doubled; complete the series, or resample it to even spacing"
        )
    if np.linalg.norm(np.cross(positions[-1] - positions[0], normal)) > min(np.array(first.spacing)[1:]) / 2:
        raise ValueError(f"the slices in {folder} are sheared (gantry tilt); resample them to a rectangular grid")
    frame = replace(
        slices[0].frame,
        path=folder,
        shape=(len(slices), *first.shape[1:]),
        dtype=np.result_type(*{item.frame.dtype for item in slices}),  # each slice has its own rescaling
        spacing=(step, *np.array(first.spacing)[1:].tolist()),
    )
    return Stored(frame, lambda: np.concatenate([item.load() for item in slices]))


def _placed(sitk: Any, array: np.ndarray, frame: Frame) -> Any:
    image = sitk.GetImageFromArray(array, isVector=array.ndim > len(frame.shape))
    if frame.spacing:
        image.SetSpacing(frame.spacing[::-1])
    if frame.origin and frame.direction:
        image.SetOrigin(frame.origin)
        image.SetDirection(frame.direction)
    return image


def write_itk(path: Path, array: np.ndarray, frame: Frame) -> None:
    """Write an array of the frame's shape, or with one more axis of components, where the frame lies."""
    with _itk(f"writing {suffix_of(path)} files") as sitk:
        sitk.WriteImage(_placed(sitk, array, frame), str(path))


def _decimals(values: Any) -> str:
    return "\\".join(f"{value:.9g}" for value in values)  # DICOM allows 16 characters for each


def write_dicom(paths: list[Path], array: np.ndarray, frame: Frame) -> None:
    """Write a new series of the template's study, one slice a file, in 16 bits with a slope that covers the range."""
    largest = float(np.abs(array).max())
    if largest < 2**15 and np.array_equal(array, np.rint(array)):
        array, scaling = array.astype(np.int16), {}
    else:
        slope = float(f"{largest / 32000:.3g}")
        array = np.rint(array.astype(np.float64) / slope) * slope
        scaling = {"0028|1053": _decimals([slope]), "0028|1052": "0"}
        scaling |= {"0028|0100": "16", "0028|0101": "16", "0028|0102": "15", "0028|0103": "1"}
    direction = np.reshape(np.array(frame.direction), (3, 3))
    tags = {"0020|000d": _new_uid(), "0020|0052": _new_uid(), **frame.tags, **scaling}
    tags |= {"0020|000e": _new_uid(), "0008|0008": "DERIVED\\SECONDARY", "0008|103e": "lddmm_torch reconstruction"}
    tags[_ORIENTATION] = _decimals(direction[:, :2].T.ravel())
    with _itk("writing DICOM files") as sitk:
        volume = _placed(sitk, array, frame)
        writer = sitk.ImageFileWriter()
        writer.KeepOriginalImageUIDOn()
        for index, path in enumerate(paths):
            image = volume[:, :, index : index + 1]
            own = {_POSITION: _decimals(image.GetOrigin()), "0020|0013": str(index + 1), "0008|0018": _new_uid()}
            for tag, value in (tags | own).items():
                # A name in a legacy code page arrives with surrogates, which SimpleITK does not take back.
                image.SetMetaData(tag, value.encode(errors="replace").decode())
            writer.SetFileName(str(path))
            writer.Execute(image)


def _new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"
