"""Writing a deformation as a DICOM Deformable Spatial Registration."""

from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.identity import Identity, valid_uid
from lddmm_torch.io.dicom.modules import decimals, new_dataset, save_dataset
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import item, references

_DEFORMABLE_REGISTRATION = "1.2.840.10008.5.1.4.1.1.66.3"


def _grid(vectors: np.ndarray, origin: np.ndarray, steps: np.ndarray) -> Any:
    if np.cross(steps[2], steps[1]) @ steps[0] < 0:  # DICOM stacks the planes along row × column
        origin, vectors = origin + (len(vectors) - 1) * steps[0], vectors[::-1]
    spacing = np.linalg.norm(steps, axis=1)
    return item(
        ImagePositionPatient=decimals(origin),
        ImageOrientationPatient=decimals((steps / spacing[:, None])[[2, 1]].ravel()),
        GridDimensions=list(vectors.shape[2::-1]),
        GridResolution=spacing[::-1].tolist(),
        VectorGridData=vectors.astype("<f4", copy=False).tobytes(),
    )


def write_registration(path: Path, vectors: np.ndarray, grid: Placement, source: Identity) -> None:
    """Write the field u by which the result at x is the `source` image at x + u(x), in that image's frame.

    `vectors` is (planes, rows, columns, 3), at the nodes of `grid`, in patient coordinates, in mm.
    """
    dataset = new_dataset(source, _DEFORMABLE_REGISTRATION, "REG", "lddmm_torch deformation")
    method = item(CodeValue="125024", CodingSchemeDesignator="DCM", CodeMeaning="Image Content-based Alignment")
    registration = item(
        SourceFrameOfReferenceUID=dataset.FrameOfReferenceUID,
        RegistrationTypeCodeSequence=[method],
        DeformableRegistrationGridSequence=[_grid(vectors, grid.origin, grid.steps)],
    )
    if source.slices:  # both images share a frame of reference, so only this tells which is the source
        registration.ReferencedImageSequence = references(source)
        dataset.ReferencedSeriesSequence = [
            item(SeriesInstanceUID=valid_uid(source.series_uid), ReferencedInstanceSequence=references(source))
        ]
    save_dataset(
        path,
        dataset,
        ContentDate=dataset.SeriesDate,
        ContentTime=dataset.SeriesTime,
        InstanceNumber=1,
        Laterality=None,
        ContentLabel="DEFORMATION",
        ContentDescription="From the reconstruction to the template",
        ContentCreatorName=None,
        DeformableRegistrationSequence=[registration],
    )
