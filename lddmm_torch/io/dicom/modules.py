"""The modules that all of our DICOM objects share: patient, study, frame of reference, series and equipment.

Archives refuse a file with a single invalid value, so whatever is copied from the template is repaired first.
"""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.dicom.identity import Identity, new_uid, valid_uid
from lddmm_torch.io.files import require
from lddmm_torch.io.text import to_text

_PRODUCT = "lddmm_torch"
_ALWAYS = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator"),
)
_IF_STATED = ("IssuerOfPatientID", "StudyDescription")
_LONGEST = {"SH": 16, "LO": 64, "PN": 64}
_SERIES_NUMBER = 9000  # after a scanner's own series


def decimals(values: ArrayLike) -> list[str]:
    """Numbers as decimal strings, for which DICOM allows 16 characters."""
    return [f"{value + 0.0:.9g}" for value in np.ravel(values).tolist()]


def new_dataset(source: Identity | None, sop_class: str, modality: str, description: str) -> Any:
    """A pydicom dataset that opens a new series in the study of `source`, or in a new one of an unnamed patient."""
    pydicom = require("pydicom", "writing DICOM files")
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    dataset.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
    dataset.SOPClassUID, dataset.SOPInstanceUID = sop_class, new_uid()

    for keyword in _ALWAYS + _IF_STATED:
        value = repaired(text_of(source.header, keyword), pydicom.datadict.dictionary_VR(keyword)) if source else ""
        if value or keyword in _ALWAYS:
            setattr(dataset, keyword, value)
    dataset.StudyInstanceUID, dataset.FrameOfReferenceUID = _uids(source) if source else (new_uid(), new_uid())

    now = datetime.now()
    dataset.SeriesDate = dataset.InstanceCreationDate = now.strftime("%Y%m%d")
    dataset.SeriesTime = dataset.InstanceCreationTime = now.strftime("%H%M%S")
    dataset.Modality, dataset.SeriesInstanceUID, dataset.SeriesNumber = modality, new_uid(), _SERIES_NUMBER
    dataset.SeriesDescription = repaired(description, "LO")
    dataset.Manufacturer = dataset.ManufacturerModelName = _PRODUCT
    dataset.DeviceSerialNumber, dataset.SoftwareVersions = "none", "unknown"
    with suppress(metadata.PackageNotFoundError):
        dataset.SoftwareVersions = metadata.version(_PRODUCT)
    return dataset


def save_dataset(path: Path, dataset: Any, **attributes: Any) -> None:
    """Write a dataset, with further attributes, as a DICOM file that is whole or absent."""
    dataset.update(attributes)
    with atomic_path(path) as scratch:
        dataset.save_as(scratch, enforce_file_format=True)


def _uids(source: Identity) -> tuple[str, str]:
    """Those of the study and of the frame of reference."""
    study, reference = valid_uid(source.study_uid), valid_uid(source.frame_of_reference)
    if reference == study:
        reference = new_uid(f"frame of reference of {study}")
    if (study, reference) != (source.study_uid, source.frame_of_reference):
        warnings.warn(
            "The template's study or frame of reference has a UID that DICOM does not allow, so the output has "
            "another, and a viewer may not link the two.",
            stacklevel=1,
        )
    return study, reference


def text_of(header: Any, keyword: str) -> str:
    """An attribute as its writer meant it, even where the file names no character set or the wrong one."""
    if keyword not in header:
        return ""
    with warnings.catch_warnings(action="ignore"):
        raw = header.get_item(keyword).value
        raw = getattr(raw, "original_string", raw)
        is_western = header.original_character_set in (["iso8859"], ["latin_1"], ["UTF8"], "iso8859", "")
        if isinstance(raw, bytes) and not raw.isascii() and is_western:
            return to_text(raw).rstrip("\0 ")
        try:
            element = header[keyword]
        except (ValueError, NotImplementedError):
            return ""
        return " ".join(map(str, element.value)) if element.VM > 1 else str(element.value or "")


def repaired(text: str, kind: str) -> str:
    """The nearest value that is valid for this value representation; empty, for unknown, if there is none."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\\]", " ", text).strip()
    if kind == "DA":
        digits = re.sub(r"[-./]", "", text)
        with suppress(ValueError):
            return digits if len(digits) == 8 and 1000 <= datetime.strptime(digits, "%Y%m%d").year < 3000 else ""
        return ""
    if kind == "TM":
        digits = text.replace(":", "")
        return digits if re.fullmatch(r"([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d{1,6})?)?)?", digits) else ""
    if kind == "CS":  # the patient's sex
        return {"M": "M", "MALE": "M", "F": "F", "FEMALE": "F", "O": "O", "OTHER": "O"}.get(text.upper(), "")
    if kind == "PN":
        text = "=".join("^".join(group.split("^")[:5]) for group in text.split("=")[:3])
    return text.encode(errors="replace")[: _LONGEST[kind]].decode(errors="ignore").strip()
