"""The isocenter and the patient's position, from an RT Plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lddmm_torch.io.dicom.files import reading
from lddmm_torch.io.files import StrPath, listing
from lddmm_torch.io.image import Image
from lddmm_torch.io.radiotherapy.objects import check_frame, open_object

_SAME_PLACE_MM = 0.05  # planning systems round the isocenter for each beam


@dataclass(frozen=True, eq=False)
class Plan:
    """The `isocenter` (x, y, z) in mm, the Patient Position such as "HFS" ("" if unstated), and what was assumed."""

    isocenter: np.ndarray
    position: str
    notes: tuple[str, ...] = ()


def _beams(plan: Any) -> list[tuple[str, str, Plan]]:
    """The number, the name and the setup of those that state an isocenter."""
    setups = {
        setup.get("PatientSetupNumber"): setup.get("PatientPosition") or ""
        for setup in plan.get("PatientSetupSequence", ())
    }
    usual = next(iter(setups.values())) if len(set(setups.values())) == 1 else ""
    beams = []
    for beam in (*plan.get("BeamSequence", ()), *plan.get("IonBeamSequence", ())):
        points = beam.get("ControlPointSequence") or beam.get("IonControlPointSequence")
        if points and points[0].get("IsocenterPosition"):
            isocenter = np.asarray_chkfinite(points[0].IsocenterPosition, float).reshape(3)
            position = setups.get(beam.get("ReferencedPatientSetupNumber"), usual)
            beams.append((str(beam.get("BeamNumber")), str(beam.get("BeamName") or ""), Plan(isocenter, str(position))))
    return beams


def read_plan(path: StrPath, template: Image, beam: str | int | None = None) -> Plan:
    """Read the RT Plan or RT Ion Plan that was made on `template`, from a file or from a folder that holds one.

    `beam`, a number or a name, chooses among several isocenters.
    """
    path, dataset = open_object(path, "RTPLAN")
    with reading(path):
        beams, frame = _beams(dataset), dataset.get("FrameOfReferenceUID")
    notes = check_frame(path, [str(frame)] if frame else [], template)
    if not beams:
        raise ValueError(f"{path} has no beam with an isocenter; give the isocenter itself")
    by_number = [setup for number, _, setup in beams if beam is None or number == str(beam)]
    chosen = by_number or [setup for _, name, setup in beams if name == str(beam)]
    if not chosen or np.ptp([setup.isocenter for setup in chosen], axis=0).max() > _SAME_PLACE_MM:
        cause = "has several isocenters" if chosen else f"has no beam {beam}"
        choices = [f"{number} ({name}) at {setup.isocenter.round(1).tolist()}" for number, name, setup in beams]
        raise ValueError(f"{path} {cause}; set beam= to one of: {listing(choices, limit=20)}")
    return Plan(chosen[0].isocenter, chosen[0].position, tuple(notes))
