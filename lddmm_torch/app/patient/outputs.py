"""A patient's files in the run folder, and the lines of the report."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.app.errors import dispensable
from lddmm_torch.app.patient.contours import move_structure, tissue_of, voxel_cc
from lddmm_torch.app.patient.couch import couch_shift, matched_shift
from lddmm_torch.app.patient.figure import Sections
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.app.tables import write_table
from lddmm_torch.deformation import Deformation
from lddmm_torch.io.files import listing
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import without_images
from lddmm_torch.io.radiotherapy.regions import Region
from lddmm_torch.io.radiotherapy.registration import write_registration
from lddmm_torch.io.radiotherapy.structure_writer import write_structures
from lddmm_torch.io.radiotherapy.structures import Structure
from lddmm_torch.tomography import Projector

_SEEN = 0.25  # a structure in a smaller share of the views is reported; a half-fan scan has its rim in about half


def _move_structures(
    patient: Patient, motion: Motion, deformation: Deformation, projector: Projector, sections: Sections
) -> tuple[list[Structure], list[dict[str, Any]]]:
    """The moved structures and their rows. Each is added to the `sections`."""
    drawn, structures, rows = patient.structures, [], []
    assert drawn is not None
    print(f"moving {len(drawn.structures)} structures", flush=True)
    for structure in drawn.structures:
        moved = move_structure(structure, patient, motion, deformation, projector)
        sections.add(moved.structure, moved.before, moved.after)
        structures.append(moved.structure)
        rows.append(moved.row)
    if cut := [structure.name for structure in drawn.structures if drawn.sticks_out(structure)]:
        warnings.warn(f"These structures reach beyond the template, and are cut to it: {listing(cut)}.", stacklevel=1)
    if gone := [new.name for new, row in zip(structures, rows, strict=True) if "volume_cc" in row and not new.outlines]:
        warnings.warn(f"These structures have left the template, and are empty: {listing(gone)}.", stacklevel=1)
    if unseen := [row["name"] for row in rows if row.get("in_views", 1) < _SEEN]:
        message = "These structures lie mostly outside the beam, so their motion is a guess from their surroundings"
        warnings.warn(f"{message}: {listing(unseen)}.", stacklevel=1)
    return structures, rows


def _couch(patient: Patient, motion: Motion, deformation: Deformation, projector: Projector) -> dict[str, Any]:
    if patient.room is None:
        return {}
    if patient.match is None or patient.structures is None:
        return couch_shift(motion, patient.template.array, patient.room, projector)
    tissue = tissue_of(patient.match, patient.structures, motion, deformation)
    return matched_shift(*tissue, patient.room) | {"matched_on": patient.match.name}


def write_patient(
    folder: Path,
    patient: Patient,
    deformation: Deformation,
    projector: Projector,
    written: Path,
    shown: np.ndarray,
    envelopes: Sequence[tuple[Structure, Region]] = (),
) -> dict[str, Any]:
    """Write the moved contours and the registration; returns the metrics `couch_shift` and `structures`.

    `written` is the file or folder of the reconstruction, and `shown` the image to draw the contours on. The
    `envelopes` join the moved structures as they are.
    """
    placement, metrics = patient.placement, dict[str, Any]()
    motion = Motion.of(deformation, projector.pixel_size)
    if shift := _couch(patient, motion, deformation, projector):
        metrics["couch_shift"] = shift
    source = patient.template.dicom
    if (drawn := patient.structures) is not None:
        source = source or without_images(drawn.header)
        images = (open_array(written).frame.dicom if written.is_dir() else None) or replace(source, slices=())
        sections = Sections(shown, placement, patient.focus(deformation))
        structures, rows = _move_structures(patient, motion, deformation, projector, sections)
        for structure, region in envelopes:
            sections.add(structure, None, region)
            structures.append(structure)
            rows.append({"name": structure.name, "moved_volume_cc": float(region.coverage.sum() * voxel_cc(placement))})
        write_structures(folder / "warped_structures.dcm", structures, placement, images, "Moved")
        write_table(folder / "structures", rows)
        with dispensable("contours.png"):
            sections.draw(folder / "contours.png")
        metrics["structures"] = rows
    if source is not None:
        vectors = np.moveaxis(motion.backward.numpy(), 0, -1) @ placement.steps.astype(np.float32)
        origin, steps = placement.to_physical(motion.centers(np.zeros(3))), placement.steps * motion.cell_size[:, None]
        write_registration(folder / "registration.dcm", vectors, Placement(origin, steps, vectors.shape[:3]), source)
    return metrics


def _structure_line(row: dict[str, Any]) -> str:
    if "shift_mm" not in row:
        return "{moved_volume_cc:.1f} cm3".format_map(row) if "moved_volume_cc" in row else "empty"
    volumes = "{volume_cc:.1f} to {moved_volume_cc:.1f} cm3, " if "volume_cc" in row else ""
    directions = "left {left_mm:+z.1f}, posterior {posterior_mm:+z.1f}, superior {superior_mm:+z.1f}"
    follows = ", as {follows} did" if row.get("follows", row["name"]) != row["name"] else ""
    return f"{volumes}moved {{shift_mm:.1f}} mm ({directions}){follows}".format_map(row)


def patient_lines(metrics: dict[str, Any]) -> list[str]:
    """What the printed report says of `write_patient`'s metrics."""
    lines = []
    if shift := metrics.get("couch_shift"):
        turn = "pitch {pitch_deg:+z.1f}, roll {roll_deg:+z.1f}, yaw {yaw_deg:+z.1f} degrees"
        line = (
            "couch shift: lateral {lateral_mm:+z.1f}, longitudinal {longitudinal_mm:+z.1f}, vertical "
            f"{{vertical_mm:+z.1f}} mm; {'matched on {matched_on}' if 'matched_on' in shift else turn}; "
            "{remaining_mm:.1f} mm of motion remain"
        )
        lines.append(line.format_map(shift))
    lines += [f"{row['name']}: {_structure_line(row)}" for row in metrics.get("structures", ())]
    if breaths := metrics.get("breaths"):
        lines.append("{count} breaths, with a mean period of {period:.3g}".format_map(breaths))
    line = (
        "{name}, {axis}: amplitude {amplitude_mm:.1f} ± {amplitude_error_mm:.1f}, baseline shift "
        "{baseline_mm:+z.1f} ± {baseline_error_mm:.1f}, drift {drift_mm:+z.1f} ± {drift_error_mm:.1f} mm"
    )
    return lines + [line.format_map(row) for row in metrics.get("breathing", ()) if row["name"] == metrics["target"]]
