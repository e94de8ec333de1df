"""DICOM projections: a C-arm's, by its positioner's angles, and a linear accelerator's RT Images."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.dicom.files import dicom_files, is_dicom, reading
from lddmm_torch.io.dicom.pixels import slice_values
from lddmm_torch.io.dicom.slices import Slice, read_slices
from lddmm_torch.io.files import listing
from lddmm_torch.io.preprocess import guess_values
from lddmm_torch.io.scanners.orbit import poses
from lddmm_torch.io.scanners.recording import Orientation, Recording
from lddmm_torch.io.stored import Frame, Stored
from lddmm_torch.tomography import ConeBeam

_MODALITIES = ("XA", "RF", "DX", "CR", "MG", "RTIMAGE")
_UNAPPLIED = (
    *("XRayImageReceptorAngle", "PatientSupportAngle", "GantryPitchAngle"),
    *("FieldOfViewRotation", "DetectorPrimaryAngle", "DetectorSecondaryAngle"),
)


def holds_dicom(path: Path) -> bool:
    return any(map(is_dicom, path.iterdir())) if path.is_dir() else is_dicom(path)


def read_dicom_projections(path: Path, key: str | None) -> Recording | None:
    """None if there are only slices of volumes. `key` is a series' UID, number or description."""
    found = [item for file in (dicom_files(path) if path.is_dir() else [path]) for item in read_slices(file)]
    views = [
        item for item in found if item.get("Modality") in _MODALITIES or item.get("PositionerPrimaryAngle") is not None
    ]
    if not views:
        return None
    views = sorted(_one_series(path, views, key), key=lambda view: view.number("InstanceNumber", 0))
    if len({view.shape for view in views}) > 1:
        raise ValueError(f"the projections in {path} differ in size; move the others out of the folder")
    recording = _values(path, views)
    if len(views) < len(found):
        recording = recording.noting(f"{len(found) - len(views)} pictures of other series in {path.name} are left out")
    for keyword in _UNAPPLIED:
        if value := next(filter(None, (view.number(keyword, 0) % 360 for view in views)), 0):
            recording = recording.noting(f"{path.name} has a {keyword} of {value:g}°, which is not applied")
    if views[0].get("FieldOfViewHorizontalFlip") == "YES":
        recording = recording.noting(f"{path.name} has a FieldOfViewHorizontalFlip, which is not applied; see flip=")
    if views[0].get("Modality") == "MG":
        return recording.noting(
            "a mammograph's detector stands still, so its angles are not used; give its rays as vectors"
        )
    return (_gantry if views[0].get("Modality") == "RTIMAGE" else _positioner)(recording, views)


def _one_series(path: Path, views: list[Slice], key: str | None) -> list[Slice]:
    series = defaultdict(list)
    for view in views:
        series[str(view.get("SeriesInstanceUID"))].append(view)
    names = {
        uid: [str(members[0].get(name)) for name in ("SeriesNumber", "SeriesDescription")]
        for uid, members in series.items()
    }
    if key is None and len(series) == len(views):  # single exposures, each saved as a series
        return views
    chosen = [uid for uid in series if (len(series[uid]) > 1 if key is None else key in (uid, *names[uid]))]
    if len(chosen) != 1:
        choices = listing([f"{uid} ({len(members)} projections)" for uid, members in series.items()])
        cause = "holds several series of projections" if key is None else f"has no one series {key}"
        raise ValueError(f"{path} {cause}; set key= to one of: {choices}")
    return series[chosen[0]]


def _values(path: Path, views: list[Slice]) -> Recording:
    """Counts or line integrals, by the Pixel Intensity Relationship and its sign."""
    first, picture = views[0], next(slice_values(views[:1]))
    relationship, sign = first.get("PixelIntensityRelationship"), first.number("PixelIntensityRelationshipSign", 1)
    factor, offset, values, notes = 1.0, 0.0, "counts", tuple[str, ...]()
    if relationship == "LOG":
        factor, values = -np.sign(sign), "line_integrals"
        offset = -np.percentile(factor * picture, 1)
        notes = (f"{path.name} holds logarithms in an unknown unit; the first view's least attenuation is taken as 0",)
    elif sign < 0:
        largest = 2 ** min(first.number("BitsStored", 16), 32) - 1
        factor, offset = -1.0, largest * first.number("RescaleSlope", 1) + 2 * first.number("RescaleIntercept", 0)
        notes = (f"the values of {path.name} fall as the intensity rises, and were inverted",)
    elif relationship != "LIN":
        values = "counts" if guess_values(picture) == "counts" else "auto"
        notes = (f"{path.name} does not say that its values are linear in the intensity",)

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        return (factor * view[rows] + offset for view in slice_values(views[index] for index in indices))

    stored = Stored.of_parts(Frame(path, "dicom", (len(views), *first.shape), np.dtype(np.float32)), parts)
    stated = (first.numbers(keyword, 2) for keyword in ("ImagerPixelSpacing", "ImagePlanePixelSpacing"))
    spacing = next(((float(s[0]), float(s[1])) for s in stated if s is not None and s.min() > 0), first.spacing)
    return Recording(stored, values=values, notes=notes, spacing=spacing)


def _each(views: list[Slice], *keywords: str) -> np.ndarray | None:
    """A number for each view, under the first of `keywords` that any view has."""
    for keyword in keywords:
        values = np.array([view.number(keyword, np.nan) for view in views])
        if np.isfinite(values).all():
            return values
        if np.isfinite(values).any():
            raise ValueError(f"{views[np.isnan(values).argmax()].path} lacks {keyword}; move it out of the folder")
    return None


def _positioner_angles(views: list[Slice], keyword: str) -> np.ndarray | None:
    """A multi-frame file lists each frame's angle from the first, or else the step between frames."""
    angles = _each(views, keyword)
    for index, view in enumerate(views):
        if angles is not None and view.frame is not None and (given := view.get(f"{keyword}Increment")) is not None:
            with reading(view.path):
                steps = np.array(given, dtype=float).ravel()
                angles[index] += steps[0] * view.frame if len(steps) == 1 else steps[view.frame]
    return angles


def _positioner(recording: Recording, views: list[Slice]) -> Recording:
    """The primary angle takes the detector from the patient's front to the left, and the secondary one to the head.

    A picture is as seen from the detector, with the head at its top.
    """
    primary = _positioner_angles(views, "PositionerPrimaryAngle")
    if primary is None or (len(views) > 1 and views[0].frame is not None and not np.ptp(primary)):
        return recording
    secondary = _positioner_angles(views, "PositionerSecondaryAngle")
    recording = replace(
        recording.noting("the angles are the positioner's, about the patient's long axis; the rows were reversed"),
        angles_deg=primary,
        convention=(-1.0, 0.0),
        orientation=Orientation(rows=True),
        frame="patient",
    )
    source = _each(views, "DistanceSourceToIsocenter", "DistanceSourceToPatient")
    tilt = np.deg2rad(np.zeros(len(views)) if secondary is None else secondary)
    return _with_cone(recording, source, _each(views, "DistanceSourceToDetector"), np.zeros((len(views), 2)), tilt)


def _gantry(recording: Recording, views: list[Slice]) -> Recording:
    """The receptor's x runs along the columns, and its y against the rows."""
    angles = _each(views, "GantryAngle")
    if angles is None:
        return recording
    centers = np.zeros((len(views), 2))
    for center, view in zip(centers, views, strict=True):
        if recording.spacing and (corner := view.numbers("RTImagePosition", 2)) is not None:
            center += corner[::-1] * (-1, 1) + np.multiply(recording.spacing, np.array(view.shape) - 1) / 2
        if (translation := view.numbers("XRayImageReceptorTranslation", 3)) is not None:
            center += translation[1::-1] * (-1, 1)
    cosines = views[0].numbers("RTImageOrientation", 6)
    if cosines is not None and not np.allclose(cosines, (1, 0, 0, 0, -1, 0), atol=1e-3):
        recording = recording.noting(f"the RTImageOrientation {cosines.tolist()} is not applied; see flip=")
    recording = replace(recording, angles_deg=angles, frame="gantry")
    return _with_cone(recording, _each(views, "RadiationMachineSAD"), _each(views, "RTImageSID"), centers, 0 * angles)


def _with_cone(
    recording: Recording, source: np.ndarray | None, total: np.ndarray | None, centers: np.ndarray, tilt: np.ndarray
) -> Recording:
    """Add the geometry, from each view's distances, its detector's center as (row, column), and its tilt in radians."""
    path, shape = recording.projections.frame.path, recording.projections.shape[1:]
    if source is None or total is None or recording.spacing is None:
        return recording.noting(f"{path.name} lacks a distance or the pixel size, so the geometry has to be given")
    if not np.all((source > 0) & (total >= source)):
        raise ValueError(f"{path} puts its source or its detector on the wrong side of the axis; export it again")
    lengths = float(np.median(source)), float(np.median(total - source))
    at_zero = ConeBeam(np.zeros(1), shape, *lengths, recording.spacing, np.median(centers, axis=0))
    exact = np.repeat(poses(at_zero), len(source), axis=0)
    exact[:, 0, 1] = source
    exact[:, 1] = np.stack([centers[:, 1], source - total, centers[:, 0]], axis=1)
    cos, sin, (_, y, z) = np.cos(tilt)[:, None], np.sin(tilt)[:, None], np.moveaxis(exact.copy(), -1, 0)
    exact[..., 1], exact[..., 2] = y * cos + z * sin, z * cos - y * sin
    geometry = replace(at_zero, angles_deg=recording.convention[0] * np.asarray(recording.angles_deg))
    return replace(recording, geometry=geometry, departures=exact - poses(at_zero), spacing=None)
