"""Reading an RT Structure Set onto the voxels of its template."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom import valid_uid
from lddmm_torch.io.dicom.files import reading
from lddmm_torch.io.dicom.modules import text_of
from lddmm_torch.io.files import StrPath, listing
from lddmm_torch.io.image import Image
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import check_frame, open_object
from lddmm_torch.io.radiotherapy.regions import Region, fill, plane_of, slabs_of

_LARGEST_TILT = 0.25  # in slices: how far the points of one outline may lie apart across its plane
_FARTHEST_MM = 1e5  # a coordinate beyond this is damage


@dataclass(frozen=True, eq=False)
class Structure:
    """A region of interest. Its contours are arrays (N, 3) of the template's voxel indices.

    Attributes:
        outlines: Closed, each in a plane. One within another is a hole.
        marks: Single points and open lines.
        kind: The RT ROI Interpreted Type, such as "GTV".
        color: Red, green and blue, from 0 to 255.
    """

    number: int
    name: str
    outlines: tuple[np.ndarray, ...] = ()
    marks: tuple[np.ndarray, ...] = ()
    kind: str = ""
    color: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class StructureSet:
    """The `structures` on an image of `shape`, outlined on planes across its `axis`, and the file's `header`."""

    structures: tuple[Structure, ...]
    shape: tuple[int, ...]
    axis: int = 0
    notes: tuple[str, ...] = ()
    header: Any = field(default=None, repr=False)

    def mask(self, name: str) -> np.ndarray:
        """The voxels of which a structure covers at least half. Structures overlap, so each has a mask of its own."""
        named = [structure for structure in self.structures if structure.name == name]
        if not named:
            raise ValueError(f"there is no structure {name!r}, but {listing([s.name for s in self.structures], 20)}")
        mask = np.zeros(self.shape, bool)
        for region in map(self.region, named):
            mask[region.box] |= region.coverage >= 0.5
        return mask

    def region(self, structure: Structure) -> Region:
        """The share of each voxel that a structure covers."""
        if not structure.outlines:
            return Region((0, 0, 0), np.zeros((0, 0, 0), np.float32))
        return fill(structure.outlines, self.axis, self._slabs, self.shape)

    def sticks_out(self, structure: Structure) -> bool:
        """Whether an outline goes more than half a voxel beyond the image."""
        return any(np.any((outline < -1) | (outline > self.shape)) for outline in structure.outlines)

    @cached_property
    def _slabs(self) -> Mapping[float, tuple[float, float]]:
        return slabs_of([plane_of(outline, self.axis) for one in self.structures for outline in one.outlines])


def _points(contour: Any) -> np.ndarray:
    """Parsed from the raw text, since pydicom would make an object of each of a million numbers."""
    text = contour.get_item("ContourData").value if "ContourData" in contour else None
    points = np.array(text.rstrip(b"\0 ").split(b"\\") if text else (), float).reshape(-1, 3)
    if not np.all(np.abs(points) < _FARTHEST_MM):
        raise ValueError("a contour has an impossible coordinate")
    if len(points) != (stated := int(contour.get("NumberOfContourPoints") or len(points))):
        raise ValueError(f"a contour has {len(points)} of its {stated} points")
    return points


def _structure(roi: Any, dataset: Any, placement: Placement) -> Structure:
    def about_it(sequence: str) -> list[Any]:
        return [entry for entry in dataset.get(sequence, ()) if entry.ReferencedROINumber == roi.ROINumber]

    outlines, marks, color = [], [], None
    to_steps = np.linalg.inv(placement.steps)
    for entry in about_it("ROIContourSequence"):
        if np.size(entry.get("ROIDisplayColor")) == 3:
            color = tuple(np.clip(entry.ROIDisplayColor, 0, 255).astype(int).tolist())
        for contour in entry.get("ContourSequence", ()):
            points = (_points(contour) - placement.origin) @ to_steps
            if contour.ContourGeometricType.startswith("CLOSED"):
                outlines += [points] if len(points) >= 3 else []
            elif contour.ContourGeometricType == "POINT":
                marks += list(points[:, None])
            elif len(points):
                marks.append(points)
    kind = next((str(entry.get("RTROIInterpretedType") or "") for entry in about_it("RTROIObservationsSequence")), "")
    return Structure(int(roi.ROINumber), text_of(roi, "ROIName"), tuple(outlines), tuple(marks), kind, color)


def _frame_of(roi: Any) -> str:
    return str(roi.get("ReferencedFrameOfReferenceUID") or "")


def _series_of(dataset: Any) -> set[str]:
    """The series that the structures were drawn on."""
    return {
        str(series.get("SeriesInstanceUID"))
        for frame in dataset.get("ReferencedFrameOfReferenceSequence", ())
        for study in frame.get("RTReferencedStudySequence", ())
        for series in study.get("RTReferencedSeriesSequence", ())
    }


def _plane_axis(path: Path, structures: list[Structure]) -> int:
    spreads = [np.ptp(outline, axis=0) for structure in structures for outline in structure.outlines]
    spread = np.max(spreads, axis=0) if spreads else np.zeros(3)
    if spread.min() > _LARGEST_TILT:
        raise ValueError(
            f"the contours of {path} do not lie in the template's slices; take the CT that they were drawn on, "
            "before any turning or resampling"
        )
    return int(spread.argmin())


def read_structures(path: StrPath, template: Image) -> StructureSet:
    """Read the RT Structure Set that was drawn on `template`, from a file or from a folder that holds one."""
    placement, identity = template.placement, template.dicom
    if placement is None or template.array.ndim != 3:
        raise ValueError("contours need a 3D template in patient coordinates: a DICOM series, NIfTI, NRRD or MetaImage")
    path, dataset = open_object(path, "RTSTRUCT")
    with reading(path):
        rois = list(dataset.StructureSetROISequence)
        if "ROIContourSequence" not in dataset:
            raise ValueError("it ends before its contours")
        frames, series = set(map(_frame_of, rois)) - {""}, _series_of(dataset)
    if not rois:
        raise ValueError(f"{path} holds no structures; export it again")
    notes = check_frame(path, frames, template)
    if len(frames) > 1:
        if identity is None or not identity.states_frame_of_reference:
            raise ValueError(f"{path} has structures in several frames of reference; give the template as DICOM")
        others = [text_of(roi, "ROIName") for roi in rois if _frame_of(roi) != identity.frame_of_reference]
        rois = [roi for roi in rois if _frame_of(roi) == identity.frame_of_reference]
        notes.append(f"structures in another frame of reference were left out: {listing(others)}")
    if identity is not None and series and identity.series_uid not in series:
        message = f"{path.name} was drawn on another series than the template, such as another phase of the breath"
        warnings.warn(f"{message}; its contours may not fit the template.", stacklevel=2)
    with reading(path):
        structures = [_structure(roi, dataset, placement) for roi in rois]
    del dataset.ROIContourSequence  # most of the file
    if len(frames) == 1:  # older structure sets name it only for each structure
        dataset.FrameOfReferenceUID = valid_uid(*frames)
    return StructureSet(tuple(structures), template.array.shape, _plane_axis(path, structures), tuple(notes), dataset)
