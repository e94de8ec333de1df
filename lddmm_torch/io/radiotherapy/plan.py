"""The isocenter and the patient's position, from an RT Plan."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.dicom import Identity, decimals, new_dataset, save_dataset
from lddmm_torch.io.dicom.files import reading
from lddmm_torch.io.files import StrPath, listing
from lddmm_torch.io.image import Image
from lddmm_torch.io.radiotherapy.objects import check_frame, item, open_object, reference

_RT_PLAN = "1.2.840.10008.5.1.4.1.1.481.5"
_SAME_PLACE_MM = 0.05  # planning systems round the isocenter for each beam


@dataclass(frozen=True, eq=False)
class Plan:
    """The `isocenter` (x, y, z) in mm, the Patient Position such as "HFS" ("" if unstated), and what was assumed."""

    isocenter: np.ndarray
    position: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Beam:
    number: str
    name: str
    isocenter: np.ndarray
    position: str

    def __str__(self) -> str:
        return f"{self.number} ({self.name}) at {self.isocenter.round(1).tolist()}"


def _beams(plan: Any) -> list[_Beam]:
    """Those that state an isocenter."""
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
            beams.append(_Beam(str(beam.get("BeamNumber")), str(beam.get("BeamName") or ""), isocenter, str(position)))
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
    chosen = beams
    if beam is not None:
        chosen = [one for one in beams if one.number == str(beam)] or [one for one in beams if one.name == str(beam)]
    if not chosen or np.ptp([one.isocenter for one in chosen], axis=0).max() > _SAME_PLACE_MM:
        cause = "has several isocenters" if chosen else f"has no beam {beam}"
        raise ValueError(f"{path} {cause}; set beam= to one of: {listing([str(one) for one in beams], limit=20)}")
    return Plan(chosen[0].isocenter, chosen[0].position, tuple(notes))


def write_plan(path: Path, plan: Plan, images: Identity, structures: Any) -> None:
    """Write a plan with one setup beam and no dose, on the dataset of a structure set."""
    dataset = new_dataset(images, _RT_PLAN, "RTPLAN", "lddmm_torch setup")
    start = item(ControlPointIndex=0, CumulativeMetersetWeight=None, IsocenterPosition=decimals(plan.isocenter))
    for part in ("Gantry", "BeamLimitingDevice", "PatientSupport", "TableTopEccentric"):
        start.update({f"{part}Angle": 0, f"{part}RotationDirection": "NONE"})
    start.update({f"TableTop{axis}Position": None for axis in ("Vertical", "Longitudinal", "Lateral")})
    start.BeamLimitingDevicePositionSequence = [
        item(RTBeamLimitingDeviceType=jaw, LeafJawPositions=[-50, 50]) for jaw in "XY"
    ]
    beam = item(
        BeamNumber=1,
        BeamName="CBCT",
        BeamType="STATIC",
        RadiationType="PHOTON",
        TreatmentDeliveryType="SETUP",
        TreatmentMachineName=None,
        ReferencedPatientSetupNumber=1,
        BeamLimitingDeviceSequence=[item(RTBeamLimitingDeviceType=jaw, NumberOfLeafJawPairs=1) for jaw in "XY"],
        NumberOfControlPoints=2,
        ControlPointSequence=[start, item(ControlPointIndex=1, CumulativeMetersetWeight=None)],
        **{f"NumberOf{part}": 0 for part in ("Wedges", "Compensators", "Boli", "Blocks")},
    )
    dataset.update(
        item(
            OperatorsName=None,
            RTPlanLabel="Setup",
            RTPlanDate=dataset.SeriesDate,
            RTPlanTime=dataset.SeriesTime,
            RTPlanGeometry="PATIENT",
            ReferencedStructureSetSequence=[reference(structures.SOPClassUID, structures.SOPInstanceUID)],
            PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=plan.position)],
            BeamSequence=[beam],
        )
    )
    save_dataset(path, dataset)
