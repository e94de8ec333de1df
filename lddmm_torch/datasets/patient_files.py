"""A simulated patient as the files that a clinic has."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.atomic import atomic_path
from lddmm_torch.datasets import thorax
from lddmm_torch.datasets.breathing import SIZE, VIEWS, Breathing, breathing_case
from lddmm_torch.datasets.cases import load_case
from lddmm_torch.io import Case
from lddmm_torch.io.dicom.identity import Identity, new_uid
from lddmm_torch.io.dicom.modules import decimals, new_dataset, save_dataset
from lddmm_torch.io.dicom.writer import write_ct_series
from lddmm_torch.io.files import StrPath, atomic_slices, require
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.objects import item, reference, without_images
from lddmm_torch.io.radiotherapy.plan import Plan
from lddmm_torch.io.radiotherapy.regions import Region, trace
from lddmm_torch.io.radiotherapy.structure_writer import write_structures
from lddmm_torch.io.radiotherapy.structures import Structure

_RT_PLAN, _RT_DOSE = "1.2.840.10008.5.1.4.1.1.481.5", "1.2.840.10008.5.1.4.1.1.481.2"
_PRESCRIBED, _HALF_DOSE_MM = 54.0, 32.0  # in Gy, and the distance from the isocenter
_COLORS = {"Spinal cord": (255, 128, 255), "GTV": (255, 48, 48), "PTV": (0, 224, 224)}
_CENTER = np.array([0.0, -150.0, 40.0])  # of the CT in patient coordinates; off zero, as a scanner's is


def outlined(number: int, name: str, share: np.ndarray, kind: str = "ORGAN") -> Structure:
    """The structure around the voxels whose `share` is over a half."""
    return Structure(number, name, tuple(trace(Region((0, 0, 0), share), 0)), kind=kind)


def thorax_structures(shape: tuple[int, ...]) -> list[Structure]:
    """The contours of the drawn thorax, for an image of `shape`."""
    return [
        replace(outlined(number, name, share, thorax.STRUCTURES[name][0]), color=_COLORS.get(name))
        for number, (name, share) in enumerate(thorax.shares(shape).items(), 1)
    ]


def seen_from_gantry(case: Case) -> Case:
    """The views as RT Images at gantry angles, for a centered panel and the patient of `write_patient_files`.

    Our angle 0 has the source under the couch, and our rows and columns run the other way.
    """
    geometry: Any = case.geometry
    turned = replace(geometry, angles_deg=(180 - np.array(geometry.angles_deg)) % 360)
    return replace(case, sinogram=case.sinogram[:, ::-1, ::-1].copy(), geometry=turned)


def _write_plan(path: Path, plan: Plan, images: Identity, structures: Any) -> Any:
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
    save_dataset(
        path,
        dataset,
        OperatorsName=None,
        RTPlanLabel="Setup",
        RTPlanDate=dataset.SeriesDate,
        RTPlanTime=dataset.SeriesTime,
        RTPlanGeometry="PATIENT",
        ReferencedStructureSetSequence=[reference(structures.SOPClassUID, structures.SOPInstanceUID)],
        PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=plan.position)],
        BeamSequence=[beam],
    )
    return dataset


def _write_dose(path: Path, placement: Placement, isocenter: np.ndarray, images: Identity, plan: Any) -> None:
    """A ball of dose about the isocenter, on the CT's grid."""
    places = placement.to_physical(np.moveaxis(np.indices(placement.shape), 0, -1))
    gray = _PRESCRIBED / (1 + (np.linalg.norm(places - isocenter, axis=-1) / _HALF_DOSE_MM) ** 6)
    dataset = new_dataset(images, _RT_DOSE, "RTDOSE", "lddmm_torch drawn dose")
    dataset.set_pixel_data(np.rint(1000 * gray).astype("<u2"), "MONOCHROME2", 16)
    save_dataset(
        path,
        dataset,
        OperatorsName=None,
        InstanceNumber=1,
        ImagePositionPatient=decimals(placement.origin),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=decimals(placement.spacing[1:]),
        SliceThickness=None,
        FrameIncrementPointer=0x3004000C,
        GridFrameOffsetVector=decimals(np.arange(len(gray)) * placement.spacing[0]),
        DoseUnits="GY",
        DoseType="PHYSICAL",
        DoseSummationType="PLAN",
        DoseGridScaling="0.001",
        ReferencedRTPlanSequence=[reference(plan.SOPClassUID, plan.SOPInstanceUID)],
    )


def write_patient_files(folder: Path, case: Case, structures: Sequence[Structure], dose: bool = False) -> None:
    """Write a cone-beam case as a patient who lies head first and supine, with slices ascending to the head."""
    require("pydicom", "writing a drawn patient as DICOM")
    upright = Placement.upright(case.template.shape, np.broadcast_to(case.pixel_size, 3).tolist())
    placement = replace(upright, origin=_CENTER - upright.center)
    uids = {"StudyInstanceUID": new_uid(), "FrameOfReferenceUID": new_uid()}
    patient = without_images(item(PatientName="Phantom^Thorax", PatientID="lddmm_torch", PatientPosition="HFS", **uids))
    numbers = np.rint(case.template * (1000 / thorax.WATER) - 1000)
    with atomic_slices(folder / "ct", len(numbers), ".dcm") as paths:
        write_ct_series(paths, numbers, placement, patient, "simulated planning CT")
    images: Any = open_array(folder / "ct").frame.dicom
    drawn = write_structures(folder / "structures.dcm", structures, placement, images, "Planning")
    isocenter = _CENTER + np.flip(case.isocenter or 0.0)
    plan = _write_plan(folder / "plan.dcm", Plan(isocenter, "HFS"), images, drawn)
    if dose:
        _write_dose(folder / "dose.dcm", placement, isocenter, images, plan)

    measured: Any = seen_from_gantry(case)
    with atomic_path(folder / "views.npy") as scratch:
        np.save(scratch, measured.sinogram)
    with atomic_path(folder / "angles.txt") as scratch:
        np.savetxt(scratch, measured.geometry.angles_deg, "%.10g")


def write_thorax(folder: StrPath, size: int | None = None, *, breathing: bool = False, views: int = VIEWS) -> None:
    """Write the case "thorax" into a new folder: `ct/`, `structures.dcm`, `plan.dcm`, `dose.dcm`, `views.npy` and
    `angles.txt`.

    The views are line integrals on a panel 400 mm wide and `size` pixels across, with the source 1000 mm and the panel
    500 mm from the isocenter. The angles are gantry angles. A `breathing` patient has so many `views` over a full turn,
    and `times.txt` in seconds.
    """
    folder = Path(folder).expanduser()
    if folder.exists() and any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty, and nothing is overwritten; choose a new folder.")
    if breathing:
        breaths = Breathing.at_random(views, seed=0)
        case = breathing_case(SIZE if size is None else size, breaths)
        with atomic_path(folder / "times.txt") as scratch:
            np.savetxt(scratch, breaths.times, "%.10g")
    else:
        case = load_case("thorax", size=size)
    write_patient_files(folder, case, thorax_structures(case.template.shape), dose=True)
