"""Images, read with their voxel size and their place in space."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lddmm_torch.io.dicom.identity import Identity
from lddmm_torch.io.files import StrPath
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.rectify import rectify
from lddmm_torch.io.stored import Frame, Stored

WATER = 0.02  # attenuation in 1/mm, at about 65 keV
_AXIS_NAMES, _USUAL_DIRECTIONS = ("slices", "rows", "columns"), ["head", "back", "left"]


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

    @property
    def placement(self) -> Placement | None:
        """Where the file puts `array` in space, in LPS and mm; None if it does not."""
        return self.frame.placement.along(self.frame.axes) if self.frame and self.frame.placement else None

    @property
    def dicom(self) -> Identity | None:
        """The patient, study, frame of reference and slices of a DICOM image."""
        return self.frame.dicom if self.frame else None


def read_image(
    path: StrPath, key: str | None = None, hounsfield: bool | Literal["auto"] = "auto", *, slice_axis: int = 0
) -> Image:
    """Read a 2D or 3D gray image from a file, a numbered folder or a DICOM series.

    Sheared or unevenly spaced slices are resampled to a rectangular grid, with a warning.

    Args:
        path: The suffix gives the format.
        key: Which of several arrays: its name in the file, a pattern of file names, or a DICOM series' UID,
            number or description.
        hounsfield: Whether the values are CT numbers, to be turned into attenuation, 0.02/mm · (1 + HU / 1000).
            "auto" says yes for DICOM CT, and for any image with a peak of air at -1000.
        slice_axis: The stored axis of a volume that runs along the rotation axis; often -1 in MATLAB files.
    """
    return image_of(open_array(path, key), hounsfield, slice_axis)


def image_of(stored: Stored, hounsfield: bool | Literal["auto"], slice_axis: int) -> Image:
    """`read_image` for an array that is open."""
    if hounsfield not in (True, False, "auto"):
        raise ValueError(f"hounsfield is {hounsfield!r}; set it to true, false or auto")
    array, notes = _values(stored, slice_axis), list(stored.notes)
    if stored.black is not None:
        notes.append(_with_dark_air(array, stored))
    if hounsfield == "auto":
        hounsfield = stored.has_ct_numbers or _has_air_peak(array)
    if hounsfield:
        array += 1000
        array *= WATER / 1000
        np.maximum(array, 0, out=array)
        notes.append(f"CT numbers were turned into attenuation (water {WATER}/mm; -1000 and below give 0)")
    image = _arranged(array, replace(stored, frame=replace(stored.frame, hounsfield=bool(hounsfield))), slice_axis)
    return replace(image, notes=(*notes, *image.notes, *_direction_notes(image)))


def read_labels(path: StrPath, key: str | None = None, *, slice_axis: int = 0) -> Image:
    """Read an image of whole numbers, which are never converted, inverted or blended."""
    return labels_of(open_array(path, key, is_labels=True), slice_axis)


def labels_of(stored: Stored, slice_axis: int) -> Image:
    """`read_labels` for an array that is open."""
    path, array = stored.frame.path, _values(stored, slice_axis)
    if stored.frame.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            if np.any(np.abs(array - np.rint(array)) > 0.01):  # a slope in single precision leaves less
                raise ValueError(f"{path} holds fractions; labels are an image of whole numbers")
        np.rint(array, out=array)
    image = _arranged(array, stored, slice_axis, is_labels=True)
    return replace(image, notes=stored.notes + image.notes)


def _values(stored: Stored, slice_axis: int) -> np.ndarray:
    """A floating-point array of our own, with the stored axes."""
    if slice_axis not in range(-3, 3):
        raise ValueError(f"slice_axis is {slice_axis!r}; set it to 0, 1 or 2")
    stored.check_real()
    if sum(size > 1 for size in stored.shape) not in (2, 3):
        raise ValueError(f"{stored.frame.path} holds an array of shape {stored.shape}; save one 2D or 3D gray image")
    array = stored.read()
    return np.require(array, np.result_type(array.dtype, np.float32), ["C", "W"])


def _arranged(array: np.ndarray, stored: Stored, slice_axis: int, is_labels: bool = False) -> Image:
    """The finite values on a rectangular grid, with the slices first and without axes of length 1."""
    frame, notes = stored.frame, []
    invalid = ~np.isfinite(array)
    if invalid.all():
        raise ValueError(f"{frame.path} holds only NaN or infinite values; export it again")
    if invalid.any():
        array[invalid] = 0
        notes.append(f"{np.count_nonzero(invalid)} NaN or infinite pixels of {frame.path.name} were set to 0")
    if frame.placement is not None:
        array, placement, resampled = rectify(frame.path, array, frame.placement, stored.slice_origins, is_labels)
        frame = replace(
            frame, shape=array.shape, spacing=placement.spacing, placement=placement, is_resampled=bool(resampled)
        )
        notes += resampled
    axes = [axis for axis, size in enumerate(frame.shape) if size > 1]
    array = array.squeeze()
    if len(axes) == 3:
        axes.insert(0, axes.pop(slice_axis))
        array = np.ascontiguousarray(np.moveaxis(array, slice_axis, 0))
        if array.shape[-1] in (3, 4) and min(array.shape[:2]) >= 16:
            notes.append(f"{frame.path} is read as a volume of {array.shape[-1]} columns; is it a color picture?")
    pixel_size = tuple(float(frame.spacing[axis]) for axis in axes) if frame.spacing else None
    if pixel_size and not all(0 < size < np.inf for size in pixel_size):
        warnings.warn(f"{frame.path} gives a pixel size of {pixel_size}, which is not used.", stacklevel=1)
        frame, pixel_size = replace(frame, spacing=None), None
    return Image(array, pixel_size, replace(frame, axes=tuple(axes)), tuple(notes))


def _with_dark_air(array: np.ndarray, stored: Stored) -> str:
    """Invert, in place, a picture that is stored as a negative. Returns a note.

    A file that shows 0 as white may hold a negative, or values that are only shown as one. The air at its edge tells.
    """
    picture, name = array.squeeze(), stored.frame.path.name
    edge = np.concatenate([picture[..., [0, -1]].ravel(), picture[..., [0, -1], :].ravel()])
    if np.median(edge) <= picture.mean():
        return f"{name} is meant to be shown with 0 as white; its values are kept, since they are lowest at its edge"
    np.subtract(stored.black or 0, array, out=array)
    return f"{name} is stored with 0 as white, and was inverted"


def _has_air_peak(array: np.ndarray) -> bool:
    """Whether values gather at -1000 and end there, which those of a merely signed image do not."""
    air = np.count_nonzero((array >= -1100) & (array <= -900))
    below = np.count_nonzero((array >= -1300) & (array < -1100))
    return bool(air > 0.01 * array.size and air > 5 * below)


def _direction_notes(image: Image) -> tuple[str, ...]:
    """A note if the array is not stored like an axial CT, since the array is never turned."""
    rank, placement = image.array.ndim, image.placement
    if placement is None or image.frame is None or placement.directions() == _USUAL_DIRECTIONS[-rank:]:
        return ()
    runs = [f"{name} toward the {side}" for name, side in zip(_AXIS_NAMES[-rank:], placement.directions(), strict=True)]
    return (f"the array of {image.frame.path.name} keeps its stored order: {', '.join(runs)}",)
