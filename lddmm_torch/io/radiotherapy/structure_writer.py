"""Writing an RT Structure Set."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom import Identity, new_dataset, save_dataset
from lddmm_torch.io.dicom.modules import repaired
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import item, reference, references
from lddmm_torch.io.radiotherapy.structures import Structure

_RT_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
_STUDY = "1.2.840.10008.3.1.2.3.1"  # the class by which planning systems expect a study to be referenced
_IMAGES, _TYPE, _COUNT, _DATA = 0x30060016, 0x30060042, 0x30060046, 0x30060050  # the tags of a contour


class _Contours:
    """Makes the items of a Contour Sequence.

    Their values go to pydicom as bytes, since it would make and check an object for each of a million numbers.
    """

    def __init__(self, placement: Placement, images: Identity) -> None:
        self._placement, self._normal = placement, images.normal
        self._heights = np.array([image.position @ images.normal for image in images.slices])
        self._references = [_encoded(reference(image.class_uid, image.uid, image.frame)) for image in images.slices]

    def of(self, structure: Structure) -> Any:
        """The item of the ROI Contour Sequence."""
        kinds = [(b"CLOSED_PLANAR", outline) for outline in structure.outlines]
        kinds += [(b"POINT" if len(mark) == 1 else b"OPEN_NONPLANAR", mark) for mark in structure.marks]
        entry = item(ReferencedROINumber=structure.number)
        if structure.color is not None:
            entry.ROIDisplayColor = list(structure.color)
        if kinds:
            entry.ContourSequence = [self._item(kind, self._placement.to_physical(points)) for kind, points in kinds]
        return entry

    def _item(self, kind: bytes, points: np.ndarray) -> Any:
        from pydicom.dataelem import RawDataElement
        from pydicom.dataset import Dataset
        from pydicom.tag import Tag

        numbers = (b"%.3f\\" * points.size % tuple(points.ravel().tolist()))[:-1]
        values = {_TYPE: ("CS", kind), _COUNT: ("IS", b"%d" % len(points)), _DATA: ("DS", numbers)}
        if self._references and kind != b"OPEN_NONPLANAR":
            values[_IMAGES] = "SQ", self._references[np.abs(self._heights - points[0] @ self._normal).argmin()]
        contour = Dataset()
        for tag, (form, value) in values.items():
            even = value + b" " * (len(value) % 2)
            contour[tag] = RawDataElement(Tag(tag), form, len(even), even, 0, True, True)
        contour.set_original_encoding(True, True, "iso8859")
        return contour


def _encoded(entry: Any) -> bytes:
    """The value of a sequence of one item."""
    from pydicom.filebase import DicomBytesIO
    from pydicom.filewriter import write_sequence_item

    buffer = DicomBytesIO()
    buffer.is_little_endian = buffer.is_implicit_VR = True
    write_sequence_item(buffer, entry, ["iso8859"])
    return buffer.getvalue()


def _frame(dataset: Any, images: Identity) -> Any:
    frame = item(FrameOfReferenceUID=dataset.FrameOfReferenceUID)
    if images.slices:
        study = reference(_STUDY, dataset.StudyInstanceUID)
        study.RTReferencedSeriesSequence = [
            item(SeriesInstanceUID=images.series_uid, ContourImageSequence=references(images))
        ]
        frame.RTReferencedStudySequence = [study]
    return frame


def write_structures(
    path: Path, structures: Sequence[Structure], placement: Placement, images: Identity, label: str
) -> Any:
    """Write structures, in the voxel indices of `placement`, as drawn on `images`; returns the dataset.

    A hole is an outline within another one, as planning systems write it.
    """
    from pydicom.uid import ImplicitVRLittleEndian

    dataset = new_dataset(images, _RT_STRUCTURE_SET, "RTSTRUCT", f"lddmm_torch {label.lower()} structures")
    dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian  # the explicit one ends a contour at 64 kB
    rois = [
        item(
            ROINumber=structure.number,
            ReferencedFrameOfReferenceUID=dataset.FrameOfReferenceUID,
            ROIName=repaired(structure.name, "LO"),
            ROIGenerationAlgorithm="AUTOMATIC",
        )
        for structure in structures
    ]
    observations = [
        item(
            ObservationNumber=structure.number,
            ReferencedROINumber=structure.number,
            RTROIInterpretedType=re.sub(r"[^A-Z0-9_ ]", "_", structure.kind.upper())[:16],
            ROIInterpreter=None,
        )
        for structure in structures
    ]
    dataset.update(
        item(
            OperatorsName=None,
            StructureSetLabel=label,
            StructureSetDate=dataset.SeriesDate,
            StructureSetTime=dataset.SeriesTime,
            ApprovalStatus="UNAPPROVED",
            ReferencedFrameOfReferenceSequence=[_frame(dataset, images)],
            StructureSetROISequence=rois,
            ROIContourSequence=list(map(_Contours(placement, images).of, structures)),
            RTROIObservationsSequence=observations,
        )
    )
    save_dataset(path, dataset)
    return dataset
