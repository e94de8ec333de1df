"""From stored DICOM pixels to the values that they stand for."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.files import read_dataset, reading
from lddmm_torch.io.dicom.identity import new_uid
from lddmm_torch.io.dicom.slices import Slice
from lddmm_torch.io.files import require
from lddmm_torch.io.pictures import to_gray

_AIR = -1000.0
_LAYOUT = (
    *("SamplesPerPixel", "PlanarConfiguration", "PhotometricInterpretation", "Rows", "Columns"),
    *("BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
)


def has_ct_numbers(item: Slice) -> bool:
    """Whether the values are in HU. Many writers call that unit US, for unspecified."""
    unit = str(item.get("RescaleType", "US")).upper()
    return unit.startswith(("HU", "HOUNS")) or (item.get("Modality") == "CT" and unit in ("US", "NORMALIZED"))


def slice_values(slices: Iterable[Slice]) -> Iterator[np.ndarray]:
    """Yield each slice in float32, with its own slope or table applied and its padding set to air.

    MONOCHROME1 and the window say only how to show the values, and are not applied.
    """
    for path, items in groupby(slices, key=lambda item: item.path):
        dataset = read_dataset(path)
        for item in items:
            stored = _stored(item, dataset)
            values = _rescaled(item, stored)
            padding = _padding(item, stored)
            if padding is not None:
                values[padding] = _AIR if has_ct_numbers(item) else values.min(where=~padding, initial=0)
            yield values


def _stored(item: Slice, dataset: Any) -> np.ndarray:
    with reading(item.path) as pydicom:
        try:
            pixels = pydicom.pixels.pixel_array(dataset, index=item.frame or 0)
        except RuntimeError:  # pydicom has no decoder of its own for lossless JPEG, the usual compression of CT
            pixels = _decoded_by_itk(pydicom, dataset, item.frame or 0)
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            pixels = pydicom.pixels.apply_color_lut(pixels, dataset)
    return pixels if pixels.ndim == 2 else to_gray(item.path, pixels)


def _decoded_by_itk(pydicom: Any, dataset: Any, frame: int) -> np.ndarray:
    """ITK would rescale and invert, so it gets a file with nothing but this frame's stored values."""
    sitk = require("SimpleITK", f"reading DICOM compressed as {dataset.file_meta.TransferSyntaxUID.name}")
    bare = pydicom.Dataset()
    bare.update({keyword: dataset.get(keyword) for keyword in _LAYOUT if keyword in dataset})
    if bare.SamplesPerPixel == 1:
        bare.PhotometricInterpretation = "MONOCHROME2"
    bare.SOPClassUID, bare.SOPInstanceUID = pydicom.uid.SecondaryCaptureImageStorage, new_uid()
    bare.file_meta = pydicom.dataset.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    encoded = pydicom.encaps.get_frame(dataset.PixelData, frame, number_of_frames=dataset.get("NumberOfFrames") or 1)
    bare.add_new("PixelData", "OB", pydicom.encaps.encapsulate([encoded]))
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(Path(folder, "frame.dcm"), enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(Path(folder, "frame.dcm"))))[0]


def _rescaled(item: Slice, stored: np.ndarray) -> np.ndarray:
    if item.get("ModalityLUTSequence"):
        with reading(item.path) as pydicom:
            return pydicom.pixels.apply_modality_lut(stored, item.header).astype(np.float32)
    slope = item.number("RescaleSlope", 1) or 1  # 0 is what some writers put for none
    values = stored.astype(np.float32)
    values *= slope * item.number("DoseGridScaling", 1)
    values += item.number("RescaleIntercept", 0)
    return values


def _padding(item: Slice, stored: np.ndarray) -> np.ndarray | None:
    """Which pixels are no measurement."""
    from scipy.ndimage import label

    prefix = {"float32": "Float", "float64": "DoubleFloat"}.get(stored.dtype.name, "")
    if (value := item.get(f"{prefix}PixelPaddingValue")) is None:
        return None
    with reading(item.path):
        ends = [value, item.get(f"{prefix}PixelPaddingRangeLimit", value)]
        if not prefix:  # writers mix up signed and unsigned, so only the stored bits count
            modulus = 2 ** int(item.header.BitsStored)
            lowest = -modulus // 2 if item.header.PixelRepresentation else 0
            ends = [(int(end) - lowest) % modulus + lowest for end in ends]
        padding = (stored >= min(ends)) & (stored <= max(ends))
    if not ((stored < min(ends)).any() and (stored > max(ends)).any()):
        return padding
    # Measured values lie on both sides, so the object may hold this one too: padding is what reaches the edge.
    regions, _ = label(padding)
    return padding & np.isin(regions, np.concatenate([regions[[0, -1]].ravel(), regions[:, [0, -1]].ravel()]))
