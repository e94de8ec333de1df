"""Writing an RT Structure Set."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom import Identity, new_dataset, save_dataset
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import item, reference, references
from lddmm_torch.io.radiotherapy.structures import Structure

_RT_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
_STUDY = "1.2.840.10008.3.1.2.3.1"  # the class by which planning systems expect a study to be referenced
_CONTOUR_DATA = 0x30060050
_LONGEST_NAME = 64  # bytes


def _contour(kind: str, points: np.ndarray, images: Identity) -> Any:
    from pydicom.dataelem import RawDataElement
    from pydicom.tag import Tag

    contour = item(ContourGeometricType=kind, NumberOfContourPoints=len(points))
    if images.slices and kind != "OPEN_NONPLANAR":
        image = images.nearest(points.mean(0))
        contour.ContourImageSequence = [reference(image.class_uid, image.uid, image.frame)]
    # Handed over as text, since pydicom would make an object of each of a million numbers.
    text = "\\".join(map("{:.3f}".format, points.ravel().tolist())).encode()
    text += b" " * (len(text) % 2)
    contour[_CONTOUR_DATA] = RawDataElement(Tag(_CONTOUR_DATA), "DS", len(text), text, 0, True, True)
    contour.set_original_encoding(True, True, "iso8859")
    return contour


def _contours(structure: Structure, placement: Placement, images: Identity) -> Any:
    kinds = [("CLOSED_PLANAR", outline) for outline in structure.outlines]
    kinds += [("POINT" if len(mark) == 1 else "OPEN_NONPLANAR", mark) for mark in structure.marks]
    entry = item(ReferencedROINumber=structure.number)
    if structure.color is not None:
        entry.ROIDisplayColor = list(structure.color)
    if kinds:
        entry.ContourSequence = [_contour(kind, placement.to_physical(points), images) for kind, points in kinds]
    return entry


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
            ROIName=structure.name.encode()[:_LONGEST_NAME].decode(errors="ignore"),
            ROIGenerationAlgorithm="AUTOMATIC",
        )
        for structure in structures
    ]
    observations = [
        item(
            ObservationNumber=structure.number,
            ReferencedROINumber=structure.number,
            RTROIInterpretedType=structure.kind,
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
            ROIContourSequence=[_contours(structure, placement, images) for structure in structures],
            RTROIObservationsSequence=observations,
        )
    )
    save_dataset(path, dataset)
    return dataset
