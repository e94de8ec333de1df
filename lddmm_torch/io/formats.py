"""Finding the reader for a path."""

from pathlib import Path

from lddmm_torch.io import containers, medical, pictures
from lddmm_torch.io.files import StrPath, existing, suffix_of
from lddmm_torch.io.stored import Stored, choose

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nx", ".nxs")
CONTAINER_SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)


def named_arrays(path: Path, key: str | None) -> dict[str, Stored]:
    """The arrays in a file with one of `CONTAINER_SUFFIXES`; those not named `key` may be left out."""
    suffix = suffix_of(path)
    if suffix == ".mat":
        return containers.matlab_arrays(path, key)
    return {".npy": containers.npy_arrays, ".npz": containers.npz_arrays}.get(suffix, containers.hdf5_arrays)(path)


def open_array(path: StrPath, key: str | None = None, rank: int = 2) -> Stored:
    """The array at `path`. Among several, `key` names it; without a key it is the only one of at least `rank` axes."""
    path = existing(path)
    suffix = suffix_of(path)
    if path.is_dir():
        if any(medical.is_dicom(file) for file in path.iterdir()):
            return medical.dicom_series(path, key)
        return pictures.folder_array(path, key)
    if suffix in CONTAINER_SUFFIXES:
        return choose(path, named_arrays(path, key), key, rank)
    if suffix in pictures.TIFF_SUFFIXES:
        return pictures.tiff_array(path, key)
    if suffix in pictures.PICTURE_SUFFIXES:
        return pictures.picture_array(path)
    if suffix in medical.ITK_SUFFIXES or medical.is_dicom(path):
        return medical.itk_array(path)
    raise ValueError(
        f"{path} is in no known format; save it as .npy, .npz, .tif, .png, .jpg, .mat, .h5, .nii, .nrrd, .mha or DICOM"
    )
