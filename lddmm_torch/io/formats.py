"""Finding the reader for a path."""

from pathlib import Path

from lddmm_torch.io import containers, folders, medical, mrc, nifti, pictures, tiff
from lddmm_torch.io.dicom.files import dicom_files, is_dicom
from lddmm_torch.io.dicom.series import dicom_array
from lddmm_torch.io.files import StrPath, existing, suffix_of
from lddmm_torch.io.stored import Stored, choose

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nx", ".nxs")
CONTAINER_SUFFIXES = (".npy", ".npz", ".mat", *HDF5_SUFFIXES)


def open_array(path: StrPath, key: str | None = None, rank: int = 2, is_labels: bool = False) -> Stored:
    """The array at `path`. Among several, `key` names it; without a key it is the only one of at least `rank` axes."""
    path = existing(path)
    suffix = suffix_of(path)
    if path.is_dir():
        return _folder(path, key, is_labels)
    if path.name.upper() == "DICOMDIR":
        return _folder(path.parent, key, is_labels)
    if suffix == ".mat":
        return choose(path, containers.matlab_arrays(path, key), key, rank)
    if suffix in CONTAINER_SUFFIXES:
        read = {".npy": containers.npy_arrays, ".npz": containers.npz_arrays}.get(suffix, containers.hdf5_arrays)
        return choose(path, read(path), key, rank)
    if suffix in tiff.TIFF_SUFFIXES:
        return tiff.tiff_array(path, key, is_labels)
    if suffix in pictures.PICTURE_SUFFIXES:
        return pictures.picture_array(path, is_labels)
    if suffix in nifti.NIFTI_SUFFIXES:
        return nifti.nifti_array(path)
    if suffix in medical.ITK_SUFFIXES:
        return medical.itk_array(path)
    if suffix in mrc.MRC_SUFFIXES:
        return mrc.mrc_array(path)
    if not is_dicom(path):
        known = ".npy, .npz, .tif, .png, .jpg, .mat, .h5, .nii, .nrrd, .mha, .mrc or DICOM"
        raise ValueError(f"{path} is in no known format; save it as {known}")
    if stored := dicom_array(path, [path], key):
        return stored
    raise ValueError(f"{path} is a DICOM file that holds no image; give the folder of the slices")


def _folder(folder: Path, key: str | None, is_labels: bool) -> Stored:
    """A folder's DICOM images, else its pictures, else the DICOM images further down, as on a patient's disc."""
    stored = dicom_array(folder, dicom_files(folder), key)
    if stored is None and sum(map(folders.is_picture, folder.iterdir())) < 2:  # one may be a viewer's logo
        stored = dicom_array(folder, dicom_files(folder, nested=True), key)
    return stored or folders.folder_array(folder, key, is_labels)
