"""Finding the reader for a path."""

from pathlib import Path

from lddmm_torch.io import _containers, _medical, _pictures
from lddmm_torch.io._files import StrPath, existing, suffix_of
from lddmm_torch.io._stored import Stored, choose

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nx", ".nxs")
CONTAINER_SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)


def named_arrays(path: Path, key: str | None) -> dict[str, Stored]:
    """The arrays in a file with one of `CONTAINER_SUFFIXES`; those not named `key` may be left out."""
    suffix = suffix_of(path)
    if suffix == ".mat":
        return _containers.matlab_arrays(path, key)
    return {".npy": _containers.npy_arrays, ".npz": _containers.npz_arrays}.get(suffix, _containers.hdf5_arrays)(path)


def open_array(path: StrPath, key: str | None = None, rank: int = 2) -> Stored:
    """The array at `path`. Among several, `key` names it; without a key it is the only one of at least `rank` axes."""
    path = existing(path)
    suffix = suffix_of(path)
    if path.is_dir():
        if any(_medical.is_dicom(file) for file in path.iterdir()):
            return _medical.dicom_series(path, key)
        return _pictures.folder_array(path, key)
    if suffix in CONTAINER_SUFFIXES:
        return choose(path, named_arrays(path, key), key, rank)
    if suffix in _pictures.TIFF_SUFFIXES:
        return _pictures.tiff_array(path, key)
    if suffix in _pictures.PICTURE_SUFFIXES:
        return _pictures.picture_array(path)
    if suffix in _medical.ITK_SUFFIXES or _medical.is_dicom(path):
        return _medical.itk_array(path)
    raise ValueError(
        f"{path} is in no known format; save it as .npy, .npz, .tif, .png, .jpg, .mat, .h5, .nii, .nrrd, .mha or DICOM"
    )
