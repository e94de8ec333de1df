"""DICOM, through pydicom, which is imported on first use."""

from lddmm_torch.io.dicom.files import dicom_files, is_dicom, read_dataset
from lddmm_torch.io.dicom.identity import Identity, Instance, new_uid, valid_uid
from lddmm_torch.io.dicom.modules import decimals, new_dataset, save_dataset
from lddmm_torch.io.dicom.pixels import slice_values
from lddmm_torch.io.dicom.series import dicom_array
from lddmm_torch.io.dicom.slices import Slice, read_slices
from lddmm_torch.io.dicom.writer import write_ct_series

__all__ = [
    "Identity",
    "Instance",
    "Slice",
    "decimals",
    "dicom_array",
    "dicom_files",
    "is_dicom",
    "new_dataset",
    "new_uid",
    "read_dataset",
    "read_slices",
    "save_dataset",
    "slice_values",
    "valid_uid",
    "write_ct_series",
]
