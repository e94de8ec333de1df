"""A patient's files in the run folder, and the lines of the report."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.app.errors import dispensable
from lddmm_torch.app.patient.contours import move_structure
from lddmm_torch.app.patient.couch import couch_shift
from lddmm_torch.app.patient.figure import ContourSheet
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.app.solve import Solution
from lddmm_torch.app.tables import write_table
from lddmm_torch.io.dicom.identity import Identity
from lddmm_torch.io.files import listing
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import without_images
from lddmm_torch.io.radiotherapy.registration import write_registration
from lddmm_torch.io.radiotherapy.structure_writer import write_structures
from lddmm_torch.io.radiotherapy.structures import StructureSet

_SEEN = 0.25  # a structure in a smaller share of the views is reported; a half-fan scan has its rim in about half


def _write_contours(
    folder: Path,
    patient: Patient,
    drawn: StructureSet,
    motion: Motion,
    solution: Solution,
    shown: np.ndarray,
    images: Identity,
) -> list[dict[str, Any]]:
    placement = patient.placement
    focus = placement.to_indices(patient.room.isocenter if patient.room else placement.center)
    point = focus.round().clip(0, np.array(shown.shape) - 1).astype(int).tolist()
    structures, rows, sheet = [], [], ContourSheet(shown.shape, placement, point)
    for structure in drawn.structures:
        moved = move_structure(structure, drawn, placement, motion, solution)
        sheet.add(moved)
        structures.append(moved.structure)
        rows.append(moved.row)
    write_structures(folder / "warped_structures.dcm", structures, placement, images, "Moved")
    write_table(folder / "structures", rows)
    with dispensable("contours.png"):
        sheet.draw(folder / "contours.png", shown)

    if cut := [structure.name for structure in drawn.structures if drawn.sticks_out(structure)]:
        warnings.warn(f"These structures reach beyond the template, and are cut to it: {listing(cut)}.", stacklevel=1)
    if gone := [new.name for new, row in zip(structures, rows, strict=True) if "volume_cc" in row and not new.outlines]:
        warnings.warn(f"These structures have left the template, and are empty: {listing(gone)}.", stacklevel=1)
    if unseen := [row["name"] for row in rows if row.get("in_views", 1) < _SEEN]:
        message = "These structures lie mostly outside the beam, so their motion is a guess from their surroundings"
        warnings.warn(f"{message}: {listing(unseen)}.", stacklevel=1)
    return rows


def write_patient(
    folder: Path, patient: Patient, solution: Solution, written: Path, shown: np.ndarray
) -> dict[str, Any]:
    """Write the moved contours and the registration; returns the metrics `couch_shift` and `structures`.

    `written` is the file or folder of the reconstruction, and `shown` the image to draw the contours on.
    """
    placement, metrics = patient.placement, dict[str, Any]()
    motion = Motion.of(solution.result.deformation, solution.projector.pixel_size)
    if patient.room and (shift := couch_shift(motion, patient.template.array, patient.room, solution.projector)):
        metrics["couch_shift"] = shift
    source = patient.template.dicom
    if (drawn := patient.structures) is not None:
        print(f"moving {len(drawn.structures)} structures", flush=True)
        source = source or without_images(drawn.header)
        series = open_array(written).frame.dicom if written.is_dir() else None
        images = series or replace(source, slices=())
        metrics["structures"] = _write_contours(folder, patient, drawn, motion, solution, shown, images)
    if source is not None:
        vectors = np.moveaxis(motion.backward.numpy(), 0, -1) @ placement.steps.astype(np.float32)
        origin, steps = placement.to_physical(motion.centers(np.zeros(3))), placement.steps * motion.cell_size[:, None]
        write_registration(folder / "registration.dcm", vectors, Placement(origin, steps, vectors.shape[:3]), source)
    return metrics


def _structure_line(row: dict[str, Any]) -> str:
    if "shift_mm" not in row:
        return "empty"
    volumes = "{volume_cc:.1f} to {moved_volume_cc:.1f} cm3, " if "volume_cc" in row else ""
    directions = "left {left_mm:+z.1f}, posterior {posterior_mm:+z.1f}, superior {superior_mm:+z.1f}"
    return f"{volumes}moved {{shift_mm:.1f}} mm ({directions})".format_map(row)


def patient_lines(metrics: dict[str, Any]) -> list[str]:
    """What the printed report says of `write_patient`'s metrics."""
    lines = []
    if "couch_shift" in metrics:
        lines.append(
            "couch shift: lateral {lateral_mm:+z.1f}, longitudinal {longitudinal_mm:+z.1f}, vertical "
            "{vertical_mm:+z.1f} mm; pitch {pitch_deg:+z.1f}, roll {roll_deg:+z.1f}, yaw {yaw_deg:+z.1f} degrees; "
            "{remaining_mm:.1f} mm of motion remain".format_map(metrics["couch_shift"])
        )
    return lines + [f"{row['name']}: {_structure_line(row)}" for row in metrics.get("structures", ())]
