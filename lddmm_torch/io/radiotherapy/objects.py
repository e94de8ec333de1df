"""Finding a radiotherapy object, and tying it to the images that it belongs to."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.files import dicom_files, is_dicom, read_dataset, reading
from lddmm_torch.io.dicom.identity import Identity, valid_uid
from lddmm_torch.io.dicom.slices import Slice
from lddmm_torch.io.files import StrPath, existing, listing
from lddmm_torch.io.image import Image

_NAMES = {"RTPLAN": "RT Plan", "RTSTRUCT": "RT Structure Set"}


def _modality(path: Path) -> str:
    dataset = read_dataset(path, defer=True)
    with reading(path):
        return str(dataset.get("Modality"))


def open_object(path: StrPath, modality: str) -> tuple[Path, Any]:
    """The file and the dataset of the object that `path` is, or that a folder holds one of."""
    path, name = existing(path), _NAMES[modality]
    found = [file for file in (dicom_files(path) if path.is_dir() else [path]) if _modality(file) == modality]
    if len(found) > 1:
        raise ValueError(f"{path} holds several {name}s; give one of {listing([file.name for file in found])}")
    if not found:
        raise ValueError(f"{path} {'holds' if path.is_dir() else 'is'} no {name} (modality {modality}); check the path")
    return found[0], read_dataset(found[0])


def is_structure_set(path: StrPath) -> bool:
    path = Path(path).expanduser()
    return is_dicom(path) and _modality(path) == "RTSTRUCT"


def check_frame(path: Path, frames: Collection[str], template: Image) -> list[str]:
    """Raise unless the template is in one of the `frames` of reference. Returns a note if that cannot be told."""
    identity = template.dicom
    if not frames or identity is None or not identity.states_frame_of_reference:
        silent = "the template" if frames else "it"
        return [f"{path.name} is taken to belong to the template, since {silent} names no frame of reference"]
    if identity.frame_of_reference not in frames:
        raise ValueError(
            f"{path} is in another frame of reference ({listing(sorted(frames))}) than the template "
            f"({identity.frame_of_reference}), so their coordinates do not compare; take the CT that it was made on"
        )
    return []


def without_images(header: Any) -> Identity:
    """The patient, the study and the frame of reference of a dataset, for objects that have no images to point to."""
    return replace(Identity.of([Slice(Path(), header, None, ())], np.zeros((1, 3)), np.eye(3)[2], "HU"), slices=())


def item(**attributes: Any) -> Any:
    """An item of a sequence."""
    from pydicom import Dataset

    dataset: Any = Dataset()
    dataset.update(attributes)
    return dataset


def reference(class_uid: str, uid: str, frame: int | None = None) -> Any:
    """The item that points to an instance, or to one of its frames."""
    in_frame = {} if frame is None else {"ReferencedFrameNumber": frame}
    return item(ReferencedSOPClassUID=class_uid, ReferencedSOPInstanceUID=valid_uid(uid), **in_frame)


def references(images: Identity) -> Iterable[Any]:
    """An item for each file of a series."""
    return [reference(*uids) for uids in dict.fromkeys((image.class_uid, image.uid) for image in images.slices)]
