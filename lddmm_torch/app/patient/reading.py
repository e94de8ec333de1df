"""From the `patient` options to a placed case and its contours."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.errors import naming_options
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.patient.roles import named, targets_of
from lddmm_torch.app.patient.room import Room, as_text
from lddmm_torch.app.schema import Config
from lddmm_torch.deformation import Deformation
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy import read_plan, read_structures
from lddmm_torch.io.radiotherapy.objects import is_structure_set
from lddmm_torch.io.radiotherapy.plan import Plan
from lddmm_torch.io.radiotherapy.structures import Structure, StructureSet
from lddmm_torch.tomography import Geometry

_USUAL_POSITION = "HFS"


@dataclass(frozen=True, eq=False)
class Patient:
    """A template in patient coordinates.

    Attributes:
        scanner: The geometry as the user gave it. With a `room`, the case has `room.place(scanner)`.
        notes: What was assumed while reading.
        targets: What is treated. The pictures show the first.
        match: The structure on which the couch shift is matched.
    """

    template: io.Image
    placement: Placement
    scanner: Geometry
    room: Room | None = None
    structures: StructureSet | None = None
    notes: tuple[str, ...] = ()
    targets: tuple[Structure, ...] = ()
    match: Structure | None = None

    @property
    def is_planned(self) -> bool:
        """Whether more is known than the template's coordinates."""
        return self.room is not None or self.structures is not None

    def focus(self, deformation: Deformation) -> list[int]:
        """The voxel through which the result is cut: the middle of the moved target, or else the isocenter."""
        point = self.placement.to_indices(self.room.isocenter if self.room else self.placement.center)
        if self.targets:
            planned = np.concatenate(self.targets[0].outlines + self.targets[0].marks).mean(0)
            point = deformation.points_to_result(planned).detach().cpu().numpy()
        return point.round().clip(0, np.array(self.placement.shape) - 1).astype(int).tolist()


def _point(value: Any) -> np.ndarray:
    if not isinstance(value, list) or len(value) != 3 or not all(type(x) in (int, float) for x in value):
        raise ValueError(f"patient.isocenter must be three numbers in mm, as in [12.5,-40,103], not {value}.")
    if not np.isfinite(value).all():
        raise ValueError(f"patient.isocenter must be finite, not {value}.")
    return np.array(value, float)


def _plan(options: PatientConfig, template: io.Image, placement: Placement) -> Plan:
    if options.plan is not None and options.isocenter is not None:
        raise ValueError("patient.plan and patient.isocenter both give the isocenter; leave one out.")
    if options.isocenter is not None:
        return Plan(_point(options.isocenter), "")
    if options.plan is None:
        note = "the isocenter is taken to be the template's center; patient.plan or patient.isocenter changes that"
        return Plan(placement.center, "", (note,))
    with naming_options("key"):
        return read_plan(options.plan, template, options.beam)


def _room(options: PatientConfig, template: io.Image, placement: Placement) -> tuple[Room, list[str]]:
    plan, scanned = _plan(options, template, placement), template.dicom.patient_position if template.dicom else ""
    stated = (options.position or plan.position or scanned).upper()
    room = Room(placement, plan.isocenter, stated or _USUAL_POSITION)
    notes = [
        f"the patient lies {room.position} with the isocenter at {as_text(room.isocenter)} mm, "
        "and the angles are gantry angles of IEC 61217",
        *plan.notes,
    ]
    if not stated:
        notes.append(f"no file states the position, so {_USUAL_POSITION} is assumed; patient.position changes that")
    elif scanned not in ("", stated):
        notes.append(f"the template was scanned {scanned}, and is turned as a whole to lie {stated}")
    return room, notes


def with_labels_as_structures(config: Config) -> Config:
    """An RT Structure Set may also be given as `data.labels`."""
    labels = config.data.labels
    if labels is None or not is_structure_set(labels):
        return config
    if config.patient.structures is not None:
        raise ValueError("data.labels and patient.structures are both structure sets; leave one out.")
    return replace(config, data=replace(config.data, labels=None), patient=replace(config.patient, structures=labels))


def load_patient(
    options: PatientConfig, case: io.Case, template: io.Image, gantry_angles: bool = False
) -> tuple[io.Case, Patient | None]:
    """Place the case and read the contours. `gantry_angles` says that the scan's file counts by IEC 61217.

    A DICOM volume is a patient even without options, since its deformation is written as a registration.
    """
    placement = template.placement if template.array.ndim == 3 else None
    if options.beam is not None and options.plan is None:
        raise ValueError("patient.beam chooses a beam of patient.plan; give that too.")
    if options.structures is None and (options.target is not None or options.match is not None):
        raise ValueError("patient.target and patient.match name a structure of patient.structures; give that too.")
    if options.match is not None and not (options.places or gantry_angles):
        raise ValueError("patient.match is for the couch shift, which needs patient.plan or patient.isocenter.")
    if placement is None:
        if options != PatientConfig():
            raise ValueError(
                "The patient options need a 3D template in patient coordinates; "
                "give data.template as a DICOM series, NIfTI, NRRD or MetaImage."
            )
        return case, None
    if not (options.places or gantry_angles or options.structures is not None):
        return case, Patient(template, placement, case.geometry) if template.dicom else None
    if not np.allclose(placement.spacing, case.pixel_size, rtol=1e-3):
        raise ValueError("data.pixel_size contradicts the template's patient coordinates; leave it out.")

    room, notes = _room(options, template, placement) if options.places or gantry_angles else (None, [])
    patient = Patient(template, placement, case.geometry, room, notes=tuple(notes))
    if options.structures is not None:
        drawn = read_structures(options.structures, template)
        targets = targets_of(drawn, options.target, placement.to_indices(room.isocenter if room else placement.center))
        match = None if options.match is None else named(drawn, options.match, "match")
        patient = replace(patient, structures=drawn, notes=(*notes, *drawn.notes), targets=targets, match=match)
    if room is not None:
        case = replace(case, geometry=room.place(case.geometry), isocenter=room.array_isocenter)
    return case, patient
