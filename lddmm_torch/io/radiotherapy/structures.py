"""Reading an RT Structure Set onto the voxels of its template."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.files import reading
from lddmm_torch.io.dicom.identity import valid_uid
from lddmm_torch.io.dicom.modules import text_of
from lddmm_torch.io.files import StrPath, listing
from lddmm_torch.io.image import Image
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import check_frame, open_object
from lddmm_torch.io.radiotherapy.regions import Region, fill

_LARGEST_TILT = 0.25  # in slices: how far the points of one outline may lie apart across its plane
_FARTHEST_MM = 1e5  # a coordinate beyond this is damage
_OUTLINES = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR", "INTERPOLATED_PLANAR")
_LINES = ("OPEN_PLANAR", "OPEN_NONPLANAR")


@dataclass(frozen=True, eq=False)
class Structure:
    """A region of interest. Its contours are arrays (N, 3) of the template's voxel indices.

    Attributes:
        outlines: Closed, each in a plane across `axis`. One within another is a hole.
        marks: Single points and open lines.
        kind: The RT ROI Interpreted Type, such as "GTV".
        color: Red, green and blue, from 0 to 255.
        is_xor: Whether the overlap of outlines that cross is a hole too.
    """

    number: int
    name: str
    outlines: tuple[np.ndarray, ...] = ()
    marks: tuple[np.ndarray, ...] = ()
    kind: str = ""
    color: tuple[int, ...] | None = None
    axis: int = 0
    is_xor: bool = False


@dataclass(frozen=True, eq=False)
class StructureSet:
    """The `structures` on an image of `shape`, whose `slices` were scanned across `axis`, and the file's `header`."""

    structures: tuple[Structure, ...]
    shape: tuple[int, ...]
    axis: int = 0
    notes: tuple[str, ...] = ()
    header: Any = field(default=None, repr=False)
    slices: np.ndarray | None = None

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
        slices = self.slices if structure.axis == self.axis else None
        return fill(structure.outlines, structure.axis, self.shape, slices, structure.is_xor)

    def sticks_out(self, structure: Structure) -> bool:
        """Whether an outline goes more than half a voxel beyond the image."""
        return any(np.any((outline < -1) | (outline > self.shape)) for outline in structure.outlines)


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

    outlines, marks, color, is_xor = [], [], None, False
    to_steps = np.linalg.inv(placement.steps)
    for entry in about_it("ROIContourSequence"):
        if np.size(entry.get("ROIDisplayColor")) == 3:
            color = tuple(np.clip(entry.ROIDisplayColor, 0, 255).astype(int).tolist())
        for contour in entry.get("ContourSequence", ()):
            points = (_points(contour) - placement.origin) @ to_steps
            form = str(contour.ContourGeometricType).upper()
            is_xor |= form.endswith("XOR")
            if form in _OUTLINES:
                outlines += [points] if len(points) >= 3 else []
            elif form == "POINT":
                marks += list(points[:, None])
            elif form in _LINES:
                marks += [points] if len(points) else []
            else:
                raise ValueError(f"its contours have the unknown type {form[:30]}")
    spread = np.max([np.zeros(3), *(np.ptp(outline, axis=0) for outline in outlines)], axis=0)
    if spread.min() > _LARGEST_TILT:
        raise ValueError("its contours do not lie in the template's slices")
    kind = next((str(entry.get("RTROIInterpretedType") or "") for entry in about_it("RTROIObservationsSequence")), "")
    name, axis = text_of(roi, "ROIName"), int(spread.argmin())
    return Structure(int(roi.ROINumber), name, tuple(outlines), tuple(marks), kind, color, axis, is_xor)


def _frame_of(roi: Any) -> str:
    return str(roi.get("ReferencedFrameOfReferenceUID") or "")


def _drawn_on(dataset: Any) -> tuple[set[str], set[str]]:
    """The UIDs of the series and of the slices that the structures name."""
    series = [
        entry
        for frame in dataset.get("ReferencedFrameOfReferenceSequence", ())
        for study in frame.get("RTReferencedStudySequence", ())
        for entry in study.get("RTReferencedSeriesSequence", ())
    ]
    contours = (contour for roi in dataset.ROIContourSequence for contour in roi.get("ContourSequence", ())[:1])
    images = (image for entry in (*series, *contours) for image in entry.get("ContourImageSequence", ()))
    return {str(s.get("SeriesInstanceUID")) for s in series}, {str(i.get("ReferencedSOPInstanceUID")) for i in images}


def read_structures(path: StrPath, template: Image) -> StructureSet:
    """Read the RT Structure Set that was drawn on `template`, from a file or from a folder that holds one.

    A structure that cannot be read is left out, with a warning that names it.
    """
    placement, identity = template.placement, template.dicom
    if placement is None or template.array.ndim != 3:
        raise ValueError("contours need a 3D template in patient coordinates: a DICOM series, NIfTI, NRRD or MetaImage")
    path, dataset = open_object(path, "RTSTRUCT")
    with reading(path):
        rois, raw = list(dataset.StructureSetROISequence), dataset.get_item("ROIContourSequence")
        if raw is None or (raw.is_raw and len(raw.value) < raw.length):
            raise ValueError("it ends before its contours do")
        frames, (series, images) = set(map(_frame_of, rois)) - {""}, _drawn_on(dataset)
    if not rois:
        raise ValueError(f"{path} holds no structures; export it again")
    scanned = identity.slices if identity else ()
    is_on_template = len(frames) < 2 and any(image.uid in images for image in scanned)
    notes = [] if is_on_template else check_frame(path, frames, template)
    if len(frames) > 1:
        if identity is None or not identity.states_frame_of_reference:
            raise ValueError(f"{path} has structures in several frames of reference; give the template as DICOM")
        others = [text_of(roi, "ROIName") for roi in rois if _frame_of(roi) != identity.frame_of_reference]
        rois = [roi for roi in rois if _frame_of(roi) == identity.frame_of_reference]
        notes.append(f"structures in another frame of reference were left out: {listing(others)}")
    if identity is not None and series and identity.series_uid not in series and not is_on_template:
        message = f"{path.name} was drawn on another series than the template, such as another phase of the breath"
        warnings.warn(f"{message}; its contours may not fit the template.", stacklevel=2)
    structures, faults = [], []
    for roi in rois:
        try:
            with reading(path):
                structures.append(_structure(roi, dataset, placement))
        except ValueError as error:
            faults.append(f"{text_of(roi, 'ROIName')} ({error.__cause__})")
    if not structures:
        raise ValueError(f"{path} has no usable structure: {listing(faults)}; take the CT that it was drawn on")
    if faults:
        warnings.warn(f"These structures of {path.name} are left out: {listing(faults, len(faults))}.", stacklevel=2)
    del dataset.ROIContourSequence  # most of the file
    if len(frames) == 1:  # older structure sets name it only for each structure
        dataset.FrameOfReferenceUID = valid_uid(*frames)
    if template.frame and len(scanned) > 1:
        axis = template.frame.axes.index(0)
        slices = placement.to_indices([image.position for image in scanned])[:, axis]
    else:
        axis, slices = int(np.bincount([one.axis for one in structures if one.outlines] or [0]).argmax()), None
    return StructureSet(tuple(structures), template.array.shape, axis, tuple(notes), dataset, slices)
