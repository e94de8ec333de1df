"""What ties a derived DICOM object to the images that it came from."""

import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.slices import Slice

CT_IMAGE = "1.2.840.10008.5.1.4.1.1.2"
_UID = re.compile(r"(?=.{1,64}$)(?!2\.999)[12](\.(0|[1-9][0-9]*))+")


def new_uid(seed: str | None = None) -> str:
    """A UID under the root that is open to all: a random one, or always the same for one `seed`."""
    return f"2.25.{(uuid.uuid4() if seed is None else uuid.uuid5(uuid.NAMESPACE_OID, seed)).int}"


def valid_uid(uid: str) -> str:
    """`uid` if the standard allows it, and else one that stands for it."""
    return uid if _UID.fullmatch(uid) else new_uid(uid)


@dataclass(frozen=True, eq=False)
class Instance:
    """A stored slice, as other objects refer to it."""

    class_uid: str
    uid: str
    frame: int | None  # from 1, in a multi-frame file
    position: np.ndarray


@dataclass(frozen=True, eq=False)
class Identity:
    """The patient, study and slices of a DICOM image.

    UIDs are as the files state them, so pass them through `valid_uid` before writing. A missing one is made up,
    and is the same each time that the files are read.
    """

    frame_of_reference: str
    states_frame_of_reference: bool
    study_uid: str
    series_uid: str
    patient_position: str  # such as HFS; empty if it is not stated
    rescale_type: str
    normal: np.ndarray
    slices: tuple[Instance, ...] = field(repr=False)  # as stored, ascending along `normal`
    header: Any = field(repr=False)  # the first slice's dataset, without its pixels

    @classmethod
    def of(cls, slices: Sequence[Slice], positions: np.ndarray, normal: np.ndarray, rescale_type: str) -> "Identity":
        first = slices[0]
        seed = str(first.get("SeriesInstanceUID") or first.get("SOPInstanceUID") or first.path.resolve())
        study, series, reference = (
            str(first.get(keyword) or new_uid(f"{keyword} of {seed}"))
            for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
        )
        instances = tuple(
            Instance(
                str(item.get("SOPClassUID", CT_IMAGE)),
                str(item.get("SOPInstanceUID") or new_uid(f"{item.path.name} of {seed}")),
                None if item.frame is None else item.frame + 1,
                position,
            )
            for item, position in zip(slices, positions, strict=True)
        )
        is_stated, lying = bool(first.get("FrameOfReferenceUID")), str(first.get("PatientPosition", "")).upper()
        return cls(reference, is_stated, study, series, lying, rescale_type, normal, instances, first.header)
