"""Writing an RT Structure Set."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.identity import Identity
from lddmm_torch.io.dicom.modules import new_dataset, repaired, save_dataset
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import item, reference, references
from lddmm_torch.io.radiotherapy.structures import Structure

_RT_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
_STUDY = "1.2.840.10008.3.1.2.3.1"  # the class by which planning systems expect a study to be referenced
_CONTOUR_DATA = 0x30060050


def _contours(structure: Structure, placement: Placement, images: Identity) -> Any:
    """A structure's item of the ROI Contour Sequence."""
    from pydicom.dataelem import RawDataElement
    from pydicom.tag import Tag

    heights, contours = np.array([image.position @ images.normal for image in images.slices]), []
    kinds = [("CLOSED_PLANAR", outline) for outline in structure.outlines]
    for kind, indices in kinds + [("POINT" if len(mark) == 1 else "OPEN_NONPLANAR", mark) for mark in structure.marks]:
        points = placement.to_physical(indices)
        contours.append(contour := item(ContourGeometricType=kind, NumberOfContourPoints=len(points)))
        if images.slices and kind != "OPEN_NONPLANAR":
            image = images.slices[np.abs(heights - points[0] @ images.normal).argmin()]
            contour.ContourImageSequence = [reference(image.class_uid, image.uid, image.frame)]
        # As bytes, since pydicom would make and check an object for each of a million numbers.
        text = (b"%.3f\\" * points.size % tuple(points.ravel().tolist()))[:-1]
        text += b" " * (len(text) % 2)
        contour[_CONTOUR_DATA] = RawDataElement(Tag(_CONTOUR_DATA), "DS", len(text), text, 0, True, True)
        contour.set_original_encoding(True, True, "iso8859")
    optional = {"ROIDisplayColor": list(structure.color or ()), "ContourSequence": contours}
    return item(ReferencedROINumber=structure.number, **{name: value for name, value in optional.items() if value})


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
    save_dataset(
        path,
        dataset,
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
    return dataset
