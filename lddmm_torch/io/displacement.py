"""Displacement fields in the convention of ITK and ANTs."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.files import StrPath, suffix_of
from lddmm_torch.io.image import Image
from lddmm_torch.io.image_writer import frame_of, output_path
from lddmm_torch.io.medical import itk_grid, write_itk
from lddmm_torch.tensors import to_numpy

_SUFFIXES = (".mha", ".nii", ".nii.gz", ".nrrd")


def displacement_suffix(like: Image) -> str:
    """NIfTI where the template's other results are NIfTI and ITK can read the field back from it; else MetaImage."""
    frame = frame_of(like)
    is_nifti = frame.format in ("nifti", "dicom") and frame.shape[0] > 1 and find_spec("SimpleITK") is not None
    return ".nii.gz" if is_nifti else ".mha"


def write_displacement(
    path: StrPath, displacement: ArrayLike, like: Image, pixel_size: float | tuple[float, ...] | None = None
) -> Path:
    """Write a field u with warped(x) = image(x + u(x)) as a vector image for `sitk.DisplacementFieldTransform`.

    Args:
        path: Ends in `.mha`, or with SimpleITK installed in `.nii`, `.nii.gz` or `.nrrd`.
        displacement: `(d, *shape)`, in pixels along the array axes. The file holds direction · spacing · u, with
            the components in the order (x, y, z).
        like: The template, whose origin, direction and spacing the field takes.
        pixel_size: The spacing for a template whose format has no orientation; the field then has origin 0 and the
            axes of `sitk.GetImageFromArray`. By default the template's, or else 1.
    """
    frame, displacement = frame_of(like, pixel_size), to_numpy(displacement)
    path, rank, expected = output_path(path, frame), len(frame.shape), (like.array.ndim, *like.array.shape)
    if displacement.shape != expected:
        raise ValueError(f"the displacement has shape {displacement.shape}; give it as (components, *image) {expected}")
    if suffix_of(path) not in _SUFFIXES:
        raise ValueError(f"{path} cannot hold a displacement field; end the name in {', '.join(_SUFFIXES)}")
    if suffix_of(path).startswith(".nii") and frame.shape[0] == 1:
        raise ValueError(f"ITK would read {path}, one slice in 3D space, as a 2D field; end the name in .mha")
    # The field has to lie where ITK puts the template, and ITK converts the unit of NIfTI files only.
    spacing, origin, direction = itk_grid(frame, unit := frame.unit if frame.format == "itk" else 1.0)
    steps = (direction * spacing).T[::-1]  # one pixel along each stored axis, in space
    field = np.zeros((*frame.shape, rank), dtype=np.result_type(displacement.dtype, np.float32))
    for axis, component in zip(frame.axes, displacement, strict=True):
        field += frame.to_stored(component)[..., None] * steps[axis].astype(field.dtype)
    with atomic_path(path) as scratch:
        if suffix_of(path) == ".mha":
            _write_metaimage(scratch, field, spacing, origin, direction)
        else:
            write_itk(scratch, field, frame, unit)
    return path


def _write_metaimage(
    path: Path, field: np.ndarray, spacing: np.ndarray, origin: np.ndarray, direction: np.ndarray
) -> None:
    """MetaImage is a text header and raw values, so every install can write it."""
    header = f"ObjectType = Image\nNDims = {len(spacing)}\nBinaryData = True\nBinaryDataByteOrderMSB = False\n"
    grid = {"TransformMatrix": direction.T, "Offset": origin, "ElementSpacing": spacing, "DimSize": field.shape[-2::-1]}
    header += "".join(f"{name} = {' '.join(map(str, np.array(value).flat))}\n" for name, value in grid.items())
    header += f"ElementNumberOfChannels = {field.shape[-1]}\n"
    header += f"ElementType = MET_{'FLOAT' if field.dtype == np.float32 else 'DOUBLE'}\nElementDataFile = LOCAL\n"
    with path.open("wb") as file:
        file.write(header.encode())
        field.astype(field.dtype.newbyteorder("<"), copy=False).tofile(file)
