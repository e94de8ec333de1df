"""Finding and opening DICOM files."""

from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from lddmm_torch.io.files import existing, parsing, parsing_with, suffix_of
from lddmm_torch.io.names import in_order

_MOST_NESTED_FILES = 20_000  # a few studies; more means that the folder is not the one that was meant
_DEFERRED_BYTES = 4096

reading = partial(parsing_with, "pydicom")


def is_dicom(path: Path) -> bool:
    """Whether a file is DICOM, other than the index of a disc. They often have no suffix, and old ones no preamble."""
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    if suffix_of(path) in (".dcm", ".ima", ".dicom"):
        return True
    with parsing(path), path.open("rb") as file:
        start = file.read(512)
    return start[128:132] == b"DICM" or (start[:2] in (b"\x02\x00", b"\x08\x00") and b"1.2.840.10008." in start)


def dicom_files(folder: Path, nested: bool = False) -> list[Path]:
    """The DICOM files of a folder in order; with `nested`, those of its sub-folders too."""
    if not nested:
        return in_order(filter(is_dicom, folder.iterdir()))
    files = list(islice(folder.rglob("*"), _MOST_NESTED_FILES + 1))
    if len(files) > _MOST_NESTED_FILES:
        raise ValueError(f"{folder} holds over {_MOST_NESTED_FILES} files; give the folder of one series")
    files = [file for file in files if not any(part[0] == "." for part in file.relative_to(folder).parts)]
    return in_order(filter(is_dicom, files))


def read_dataset(path: Path, defer: bool = False) -> Any:
    """The pydicom dataset of a file. With `defer`, pixels and other long values are read only when they are used."""
    path = existing(path)
    with reading(path) as pydicom:
        dataset = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES if defer else None, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = {
                (True, True): pydicom.uid.ImplicitVRLittleEndian,
                (False, True): pydicom.uid.ExplicitVRLittleEndian,
                (False, False): pydicom.uid.ExplicitVRBigEndian,
            }[dataset.original_encoding]
        if not sop_class(dataset) and "Rows" not in dataset:
            raise ValueError("no DICOM header")
    return dataset


def sop_class(dataset: Any) -> Any:
    """The UID that says what kind of object a file holds, or None."""
    return dataset.file_meta.get("MediaStorageSOPClassUID") or dataset.get("SOPClassUID")
