"""Scans whose rays are given in a physical frame, and not along the template's axes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.schema import Config
from lddmm_torch.io.files import existing
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.scanners.orbit import poses, with_poses
from lddmm_torch.io.scanners.rtk import read_rtk
from lddmm_torch.io.stored import Frame
from lddmm_torch.tomography import Geometry, VectorBeam

_ALONG_Y = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])  # the axes of a volume whose slices lie along RTK's axis


def along_axes(geometry: Geometry, steps: np.ndarray, center: Any = 0.0) -> Geometry:
    """Rays in a frame (x, y, z), as a volume sees them whose axes take `steps` and whose middle is at `center`."""
    # Rounded, so that a volume that is square to the frame keeps the projector's fast path.
    directions = (steps / np.linalg.norm(steps, axis=1, keepdims=True)).round(6)[::-1]
    if np.array_equal(directions, np.eye(3)) and not np.any(center):
        return geometry
    table = poses(geometry)
    table[:, 0 if geometry.to_vectors().beam == "cone" else 1 : 2] -= center
    return with_poses(geometry, table @ directions.T)


def rtk_beam(config: Config, path: Path, stack: Frame, template: io.Image | None) -> tuple[Geometry, str]:
    """RTK's rays, and a note. The template's coordinates are RTK's, unless the `patient` options place it."""
    if stack.placement is None or len(stack.shape) != 3 or config.data.transpose or config.data.flip:
        raise ValueError(
            "RTK's geometry takes the detector's pixels from the header of the projections; "
            "give them as RTK does, in one .mha, .nrrd or .nii stack, without data.transpose and data.flip."
        )
    beam = read_rtk(existing(path), stack.shape[1:], stack.placement.origin[:2], stack.placement.steps[:0:-1, :2])
    if config.patient.places:
        return beam, f"the rays are those of {path.name}"
    if template is None or template.array.ndim != 3:
        return along_axes(beam, _ALONG_Y), f"the rays are those of {path.name}, and the slices lie along RTK's y"
    if template.dicom is not None:
        raise ValueError("RTK's rays are about the isocenter; set patient.plan or patient.isocenter to place the CT.")
    if template.pixel_size is None:
        raise ValueError(f"{path.name} gives its lengths in a unit, and the template does not; set data.pixel_size.")
    placement = template.placement
    if placement is None:
        steps = Placement.upright(template.array.shape).steps[list(template.frame.axes if template.frame else range(3))]
        note = "the template has no origin, so its middle is taken as RTK's isocenter, and its stored axes as z, y, x"
        return along_axes(beam, steps), note
    isocenter = placement.to_indices(np.zeros(3))
    if np.any((isocenter < 0.5) | (isocenter > np.array(placement.shape) - 1.5)):
        raise ValueError(
            "RTK's isocenter, the point (0, 0, 0), lies outside the template or at its edge; "
            "correct the template's origin, or set patient.isocenter if it is in patient coordinates."
        )
    note = f"the rays of {path.name} are placed by the template's origin and direction"
    return along_axes(beam, placement.steps, placement.center), note


def unused_placement(frame: Frame) -> tuple[str, ...]:
    """Notes on the origin and the direction of a stack, whose meaning only RTK's geometry fixes."""
    if frame.placement is None or len(frame.shape) != 3 or frame.format == "mrc":
        return ()
    steps, origin, center = frame.placement.steps, frame.placement.origin[:2], frame.placement.center[:2]
    notes = []
    if origin.any() and np.abs(center).max() > np.abs(steps[1:]).max() / 10:
        place = f"{frame.path.name} centers its pictures at ({center[0]:g}, {center[1]:g})"
        notes.append(f"{place}, which is not applied; see geometry.detector_offset")
    # NIfTI counts x and y the other way than ITK does, so there both may seem reversed.
    diagonal = np.sign(steps[[2, 1], [0, 1]])
    if diagonal.min() <= 0 and not (frame.space == "RAS" and diagonal.max() < 0):
        notes.append(f"{frame.path.name} gives its pictures a direction, which is not applied; see data.flip")
    return tuple(notes)


def in_room(scan: io.Scan) -> io.Scan:
    """RT Images as the `patient` options take them: free vectors are in the room's frame, and a circle stays."""
    if scan.frame != "gantry" or not isinstance(scan.geometry, VectorBeam) or scan.geometry.ndim != 3:
        return scan
    x, y, z = np.moveaxis(poses(scan.geometry), -1, 0)
    return replace(scan, geometry=with_poses(scan.geometry, np.stack([x, -z, y], axis=-1)))


def around_patient(case: io.Case, scan: io.Scan, template: io.Image) -> io.Case:
    """The case with a C-arm's rays, which are in patient coordinates, along the template's axes."""
    if scan.frame != "patient" or scan.geometry is None or template.placement is None or template.array.ndim != 3:
        return case
    return replace(case, geometry=along_axes(scan.geometry, template.placement.steps))
