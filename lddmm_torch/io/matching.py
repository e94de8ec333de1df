"""Bringing labels or a second image onto a template's grid, through the place that each file states."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.image import Image
from lddmm_torch.io.image_writer import MEDICAL_FORMATS
from lddmm_torch.io.placement import Placement

_SAME = 0.05  # of a voxel; headers hold rounded numbers
_COVERED, _OUTSIDE = 0.95, 0.01  # shares of a target and of labels; grids that differ at their edge stay within them


def on_grid_of(template: Image, image: Image, is_labels: bool) -> Image:
    """`image` on the template's grid, with a frame that writes it there. Labels take the nearest voxel."""
    path = image.frame.path if image.frame else Path()
    grids = _grids(template, image, path, is_labels)
    if grids is None:
        if template.frame and template.frame.is_resampled and not (image.frame and image.frame.is_resampled):
            message = f"{path} is matched voxel by voxel, but the template was resampled"
            warnings.warn(f"{message}; save it with the template's header, so that it is resampled too.", stacklevel=1)
        if (template.placement is None) != (image.placement is None):
            note = f"only one of {path.name} and the template gives its position, so they are matched voxel by voxel"
            return replace(image, notes=(*image.notes, note))
        return _moved_to(template, image, image.array) if template.placement else image
    wanted, given = grids
    matrix, offset = (wanted.steps @ np.linalg.pinv(given.steps)).T, given.to_indices(wanted.origin)
    if wanted.shape == given.shape and wanted.distance_to(given) < _SAME * min(wanted.spacing):
        return image
    is_reordered = (np.abs(matrix - matrix.round()) @ wanted.shape + np.abs(offset - offset.round())).max() < _SAME
    matrix, offset = (matrix.round(), offset.round()) if is_reordered else (matrix, offset)
    array = _resampled(image.array, matrix, offset, wanted.shape, is_labels)
    if is_labels:
        _check_labels(path, image.array, array, wanted, given)
    else:
        _check_coverage(path, wanted, given)
    image = replace(image, notes=(*image.notes, f"{path.name} was resampled to lie on the template's grid"))
    return _moved_to(template, image, array)


def _grids(template: Image, image: Image, path: Path, is_labels: bool) -> tuple[Placement, Placement] | None:
    """The grids of the template and the image in one space, or None if their voxels are matched by index."""
    shape, wanted, given = template.array.shape, template.placement, image.placement
    is_alike = image.array.shape == shape
    if wanted is None or given is None:
        return None if is_alike else _centered(template, image, path)
    if len(shape) == len(given.shape) == 2 and any(
        item.frame and len(item.frame.shape) == 2 for item in (template, image)
    ):
        given = replace(given, origin=wanted.to_physical(wanted.to_indices(given.origin)))  # a 2D file has no height
    if _is_elsewhere(template, image):
        cause = f"{path} has another DICOM frame of reference than the template"
        if is_labels or not is_alike:
            raise ValueError(f"{cause}; register it to the template first")
    elif is_alike and _is_blank(wanted) != _is_blank(given) and not _same_box(wanted, given):
        cause = f"{'The template' if _is_blank(wanted) else path} has lost its position (origin 0, spacing 1)"
    elif is_alike and _is_at_qform(template, given):
        cause = f"{path} lies where the template's qform says, and not its sform"
    elif len(given.shape) < len(shape):
        raise ValueError(f"{path} is 2D and the template 3D; give a volume")
    elif _within(given, _samples(wanted)).any() or _within(wanted, _samples(given)).any():
        return wanted, given
    else:
        apart = np.linalg.norm(wanted.center - given.center)
        cause = f"By their headers {path} lies outside the template, {apart:.4g} mm from its center, with no overlap"
        if is_labels or not is_alike:
            raise ValueError(f"{cause}; check that it belongs to this template, and the unit and origin in its header")
    warnings.warn(f"{cause}, so the two are matched voxel by voxel.", stacklevel=1)
    return None


def _is_elsewhere(template: Image, image: Image) -> bool:
    stated = [item.dicom for item in (template, image) if item.dicom and item.dicom.states_frame_of_reference]
    return len({identity.frame_of_reference for identity in stated}) > 1


def _is_blank(grid: Placement) -> bool:
    """Whether this is the header that a program writes when it is given only an array."""
    return not grid.origin.any() and bool(np.allclose(np.abs(grid.steps).max(axis=1), 1) & np.allclose(grid.spacing, 1))


def _is_at_qform(template: Image, given: Placement) -> bool:
    """Whether the image was made from the template by a program that prefers the qform."""
    if template.frame is None or template.frame.qform is None:
        return False
    return template.frame.qform.along(template.frame.axes).distance_to(given) < _SAME * min(given.spacing)


def _same_box(one: Placement, other: Placement) -> bool:
    apart = np.linalg.norm(one.corners()[:, None] - other.corners(), axis=2).min(axis=1)
    return bool(apart.max() < _SAME * min(one.spacing))


def _centered(template: Image, image: Image, path: Path) -> tuple[Placement, Placement]:
    """Without positions, two grids can be matched only if their pixel sizes show that they span the same box."""
    shapes, sizes = (template.array.shape, image.array.shape), (template.pixel_size, image.pixel_size)
    if sizes[0] and sizes[1] and len(shapes[0]) == len(shapes[1]):
        extents = np.multiply(shapes, [sizes[0], sizes[1]])
        if np.all(np.abs(extents[0] - extents[1]) < np.maximum(sizes[0], sizes[1])):
            wanted, given = (Placement.upright(shape, size) for shape, size in zip(shapes, sizes, strict=True))
            return wanted, replace(given, origin=wanted.center - given.center)
    raise ValueError(
        f"{path} has shape {shapes[1]} and the template {shapes[0]}, and not both files give their position; "
        "resample it first"
    )


def _within(grid: Placement, points: np.ndarray) -> np.ndarray:
    """Which points lie in a grid's box; a 2D grid is as thick as its widest pixel."""
    indices = grid.to_indices(points)
    is_near = np.linalg.norm(grid.to_physical(indices) - points, axis=-1) <= max(grid.spacing)
    return is_near & np.all((indices >= -0.5 - _SAME) & (indices <= np.array(grid.shape) - 0.5 + _SAME), axis=-1)


def _samples(grid: Placement) -> np.ndarray:
    """Positions spread evenly over a grid."""
    indices = np.meshgrid(*(np.linspace(0, size - 1, min(size, 24)) for size in grid.shape))
    return grid.to_physical(np.stack(indices, axis=-1).reshape(-1, len(grid.shape)))


def _check_coverage(path: Path, wanted: Placement, given: Placement) -> None:
    if (covered := _within(given, _samples(wanted)).mean()) < _COVERED:
        message = f"By their headers {path} covers {covered:.0%} of the template; the rest counts as empty."
        warnings.warn(message, stacklevel=1)


def _check_labels(path: Path, before: np.ndarray, after: np.ndarray, wanted: Placement, given: Placement) -> None:
    labelled = np.flatnonzero(before)
    some = labelled[:: max(1, len(labelled) // 20_000)]
    positions = given.to_physical(np.stack(np.unravel_index(some, before.shape), axis=-1))
    if len(wanted.shape) < len(given.shape) or not len(some):  # one slice of a volume of labels
        return
    if (outside := 1 - _within(wanted, positions).mean()) > _OUTSIDE:
        message = f"By their headers {outside:.0%} of the labels in {path} lie outside the template, and are dropped."
        warnings.warn(message, stacklevel=1)
    elif lost := np.setdiff1d(before.ravel()[labelled], after[after != 0]).astype(int).tolist():
        warnings.warn(f"The labels {lost[:8]} of {path} are lost on the template's grid.", stacklevel=1)


def _resampled(
    array: np.ndarray, matrix: np.ndarray, offset: np.ndarray, shape: tuple[int, ...], is_labels: bool
) -> np.ndarray:
    from scipy.ndimage import affine_transform

    extra = array.ndim - len(shape)  # 1 for a slice through a volume
    matrix, full = np.pad(matrix, ((0, 0), (extra, 0))), (1,) * extra + shape
    # Halfway between two voxels, rounding errors would choose now one and now the other.
    options = {"matrix": matrix, "offset": offset + 1e-4 * is_labels, "output_shape": full}
    if is_labels:
        return affine_transform(array, order=0, mode="grid-constant", **options).reshape(shape)
    inside = affine_transform(np.ones(array.shape, np.uint8), order=0, mode="grid-constant", **options)
    return (affine_transform(array, order=1, mode="nearest", **options) * inside).reshape(shape)


def _moved_to(template: Image, image: Image, array: np.ndarray) -> Image:
    """The image with the template's grid, in its own format if that can hold the grid, else in the template's."""
    frame, own = template.frame, image.frame
    if frame and own and frame.placement and own.format in ("nifti", "itk") and frame.format in MEDICAL_FORMATS:
        is_alike = own.format == frame.format
        frame = replace(frame, path=own.path, format=own.format, unit=frame.unit if is_alike else own.unit)
    return Image(array, template.pixel_size, frame, image.notes)
