"""Writing a volume as a CT series."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lddmm_torch.io.dicom.identity import CT_IMAGE, Identity
from lddmm_torch.io.dicom.modules import decimals, new_dataset
from lddmm_torch.io.placement import Placement

_LARGEST_STORED = 32_000  # leaves room in 16 bits for rounding the slope to three digits
_WHOLE = 0.01  # HU; single precision loses this much on the way to attenuation and back


def write_ct_series(
    paths: Sequence[Path], array: np.ndarray, placement: Placement, source: Identity, title: str
) -> None:
    """Write one slice a file, in the study of `source`, in 16 bits with a slope that covers the range."""
    largest = max(float(array.max()), -float(array.min()))
    is_whole = largest < _LARGEST_STORED and all(np.abs(item - np.rint(item)).max() < _WHOLE for item in array)
    slope = 1.0 if is_whole and source.rescale_type == "HU" else float(f"{largest / _LARGEST_STORED:.3g}") or 1.0
    spacing = np.array(placement.spacing)

    dataset = new_dataset(source, CT_IMAGE, "CT", f"lddmm_torch {title}")
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    dataset.DerivationDescription = "Template-based reconstruction from few projections; not for clinical use"
    dataset.ContentDate, dataset.ContentTime = dataset.SeriesDate, dataset.SeriesTime
    is_known = re.fullmatch(r"[HF]F(P|S|DR|DL)|[LR]F[PS]|[AP]FD[RL]", source.patient_position)
    dataset.PatientPosition = source.patient_position if is_known else ""
    dataset.Laterality = dataset.KVP = dataset.AcquisitionNumber = None
    dataset.ImageOrientationPatient = decimals((placement.steps / spacing[:, None])[:0:-1])
    dataset.SliceThickness, *dataset.PixelSpacing = decimals(spacing)
    dataset.RescaleSlope, dataset.RescaleIntercept = decimals([slope, 0])
    dataset.RescaleType = re.sub(r"[^ -~]|\\", "", source.rescale_type)[:64] or "US"
    for index, (path, values) in enumerate(zip(paths, array, strict=True)):
        dataset.InstanceNumber = index + 1
        dataset.ImagePositionPatient = decimals(placement.to_physical([index, 0, 0]))
        dataset.set_pixel_data(np.rint(values / np.float64(slope)).astype("<i2"), "MONOCHROME2", 16)
        dataset.save_as(path, enforce_file_format=True)
