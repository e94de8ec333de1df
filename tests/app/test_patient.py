"""Plans, contours, the couch shift and the DICOM output, on files that plain pydicom writes and reads."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch
from pydicom.uid import generate_uid
from scipy.linalg import logm
from scipy.spatial.transform import Rotation

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.drawing import Upright
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.patient.outputs import patient_lines, write_patient
from lddmm_torch.app.patient.reading import load_patient
from lddmm_torch.io.radiotherapy import read_plan, read_structures
from tests.io.radiotherapy_files import (
    DRAWN,
    FRAME,
    ISOCENTER,
    MIDDLE,
    ORIGIN,
    SHAPE,
    SPACING,
    STUDY,
    circles,
    dataset,
    save_ct,
    save_plan,
    save_structures,
)

SCANNER = lt.ConeBeam([0, 60, 120], (40, 40), 1000, 500, 4.0)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return save_ct(tmp_path_factory.mktemp("patient") / "ct")


def deformation_of(template, matrix, shift):
    """x to ISOCENTER + matrix (x - ISOCENTER) + shift, in patient coordinates. The flow makes a part of the shift."""
    steps = template.placement.steps / np.array(template.pixel_size)[:, None]
    side = max(np.multiply(template.array.shape, template.pixel_size))
    flow = np.array([0.02, -0.01, 0.015])
    offset = steps @ (ISOCENTER + matrix @ (MIDDLE - ISOCENTER) + shift - MIDDLE) / side - flow
    generator = logm(np.r_[np.c_[steps @ matrix @ steps.T, offset], [[0, 0, 0, 1]]])[:3]
    velocity = torch.tensor(flow, dtype=torch.float32).view(1, 3, 1, 1, 1).expand(1, 3, 8, 8, 8)
    grid = lt.Grid.of_image(template.array.shape, template.pixel_size)
    return lt.Deformation(grid, velocity, torch.tensor(generator, dtype=torch.float32), 0.5, 1, (6, 6, 6))


def outputs(folder, template, deformation, scanner=SCANNER, **options):
    case = io.Case(template.array, np.zeros(scanner.sinogram_shape), scanner, template.pixel_size)
    case, patient = load_patient(PatientConfig(**options), case, template)
    projector = lt.Projector(case.geometry, case.template.shape, case.pixel_size, isocenter=case.isocenter)
    written = io.write_image(folder / "reconstruction", template.array, template)
    return write_patient(folder, patient, deformation, projector, written, template.array)


def check_valid(*paths):
    if shutil.which("dciodvfy") is None:
        pytest.skip("needs dciodvfy, of dicom3tools")
    for path in paths:
        checked = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace")
        assert "Error" not in checked.stderr, checked.stderr
        assert checked.returncode == 0


def written_contours(folder):
    moved = pydicom.dcmread(folder / "warped_structures.dcm")
    names = {roi.ROINumber: roi.ROIName for roi in moved.StructureSetROISequence}
    return {
        names[roi.ReferencedROINumber]: [np.reshape(c.ContourData, (-1, 3)) for c in roi.get("ContourSequence", [])]
        for roi in moved.ROIContourSequence
    }


@pytest.fixture(scope="module")
def stretched(tmp_path_factory, template):
    """The outputs for a patient who has grown by a tenth within the slices, and moved by two slices."""
    folder = tmp_path_factory.mktemp("stretched")
    deformation = deformation_of(template, np.diag([1.1, 1.1, 1]), [3, -2, 6])
    files = {"plan": str(save_plan(folder / "rp.dcm")), "structures": str(save_structures(folder / "rs.dcm"))}
    return folder, outputs(folder, template, deformation, **files)


def test_contours_follow_and_are_measured(stretched):
    folder, metrics = stretched
    contours, rows = written_contours(folder), {row["name"]: row for row in metrics["structures"]}
    assert list(contours) == list(rows) == list(DRAWN)
    shift = np.array([3, -2, 6]) + 0.1 * (MIDDLE - ISOCENTER) * [1, 1, 0]
    points = np.concatenate(contours["Wall"])
    radii = np.linalg.norm((points - MIDDLE - shift)[:, :2], axis=1)
    assert np.minimum(abs(radii - 7.7), abs(radii - 13.2)).max() < 0.25
    assert sorted(contour[0, 2] for contour in contours["Wall"]) == np.repeat(100 + 3 * np.arange(8, 16), 2).tolist()
    assert len(contours["Rückenmark"]) == 20  # it goes on beyond the template
    assert contours["Seed"][0][0] == pytest.approx(ISOCENTER + np.array([3, -2, 6]), abs=0.01)

    volume = np.pi * (12**2 - 7**2) * 24 / 1000
    assert (rows["Wall"]["volume_cc"], rows["Wall"]["moved_volume_cc"]) == pytest.approx((volume, 1.21 * volume), 0.005)
    assert [rows["Wall"][f"{way}_mm"] for way in ("left", "posterior", "superior")] == pytest.approx(shift, abs=0.02)
    assert "Seed: moved 7.0 mm (left +3.0, posterior -2.0, superior +6.0)" in patient_lines(metrics)
    assert "\n=GTV" not in (folder / "structures.csv").read_text(encoding="utf-8")


def check_registration(folder, matrix, shift):
    """By the standard's formula, each node and its vector lead from the result to the template."""
    (registration,) = pydicom.dcmread(folder / "registration.dcm").DeformableRegistrationSequence
    (grid,) = registration.DeformableRegistrationGridSequence
    row, column = np.reshape(grid.ImageOrientationPatient, (2, 3))
    indices = np.indices(grid.GridDimensions[::-1]).reshape(3, -1)[::-1].T
    nodes = np.array(grid.ImagePositionPatient) + (indices * grid.GridResolution) @ [row, column, np.cross(row, column)]
    sources = nodes + np.frombuffer(grid.VectorGridData, "<f4").reshape(-1, 3)
    np.testing.assert_allclose(ISOCENTER + (sources - ISOCENTER) @ matrix + shift, nodes, atol=0.01)
    assert nodes.mean(0) == pytest.approx(MIDDLE)


def test_dicom_output_is_valid_and_linked(stretched, template):
    folder, _ = stretched
    check_registration(folder, np.diag([1.1, 1.1, 1]), [3, -2, 6])
    moved, registration = (pydicom.dcmread(folder / name) for name in ("warped_structures.dcm", "registration.dcm"))
    assert moved.PatientName == registration.PatientName == "Müller^Test"
    assert moved.StudyInstanceUID == registration.StudyInstanceUID == STUDY
    slices = [pydicom.dcmread(path) for path in (folder / "reconstruction").iterdir()]
    heights = {image.SOPInstanceUID: image.ImagePositionPatient[2] for image in slices}
    assert moved.ROIContourSequence[1].ROIDisplayColor == [255, 1, 0]
    for contour in moved.ROIContourSequence[1].ContourSequence:
        assert heights[contour.ContourImageSequence[0].ReferencedSOPInstanceUID] == contour.ContourData[2]
    sources = registration.DeformableRegistrationSequence[0].ReferencedImageSequence
    assert [image.ReferencedSOPInstanceUID for image in sources] == [image.uid for image in template.dicom.slices]
    check_valid(folder / "warped_structures.dcm", folder / "registration.dcm")


def test_a_converted_template_with_other_axes(tmp_path):
    image = sitk.Image(SHAPE[::-1], sitk.sitkFloat32) + 1
    image.SetOrigin(ORIGIN)
    image.SetSpacing(SPACING[::-1])
    sitk.WriteImage(sitk.DICOMOrient(image, "IAL"), tmp_path / "ct.mha")
    template = io.read_image(tmp_path / "ct.mha")
    deformation = deformation_of(template, np.eye(3), [3, -2, 6])
    metrics = outputs(tmp_path, template, deformation, structures=str(save_structures(tmp_path / "rs.dcm")))
    assert metrics["structures"][2]["volume_cc"] == pytest.approx(np.pi * 81 * 12 / 1000, 0.005)
    points = np.concatenate(written_contours(tmp_path)["=GTV $x^$"]) - [3, -2, 6]
    assert np.linalg.norm((points - MIDDLE)[:, :2], axis=1) == pytest.approx(9, abs=0.25)
    assert np.unique(points[:, 2]).tolist() == [124, 127, 130, 133]
    check_registration(tmp_path, np.eye(3), [3, -2, 6])
    moved = pydicom.dcmread(tmp_path / "warped_structures.dcm")
    assert (moved.PatientName, moved.FrameOfReferenceUID) == ("Müller^Test", FRAME)
    check_valid(tmp_path / "warped_structures.dcm", tmp_path / "registration.dcm")


@pytest.mark.parametrize(
    ("position", "room"), [("HFS", [[1, 0, 0], [0, 0, 1], [0, -1, 0]]), ("FFP", [[1, 0, 0], [0, 0, -1], [0, 1, 0]])]
)
def test_the_couch_shift_undoes_a_rigid_motion(tmp_path, template, position, room):
    shift, (pitch, roll, yaw) = np.array([2.0, -4, 3]), np.eye(3) * np.radians([1.5, -2.5, 4])
    turn = (Rotation.from_rotvec(yaw) * Rotation.from_rotvec(pitch) * Rotation.from_rotvec(roll)).as_matrix()
    to_patient = np.transpose(room)
    deformation = deformation_of(template, to_patient @ turn.T @ room, -to_patient @ turn.T @ shift)
    metrics = outputs(tmp_path, template, deformation, plan=str(save_plan(tmp_path / "rp.dcm", position=position)))
    assert list(metrics["couch_shift"].values()) == pytest.approx([2, -4, 3, 1.5, -2.5, 4, 0], abs=0.02)
    assert "lateral +2.0, longitudinal -4.0, vertical +3.0 mm; pitch +1.5" in patient_lines(metrics)[0]


def test_only_what_the_beam_saw_counts(tmp_path, template):
    """Stretched along the couch about the isocenter, the tissue in a narrow beam has no net shift; the rest has."""
    deformation = deformation_of(template, np.diag([1, 1, 1.2]), [0, 0, 0])
    structures = save_structures(tmp_path / "rs.dcm", {"Far": circles(5, range(2, 5)), "Wide": circles(40, [11])})
    options = {"isocenter": ISOCENTER.tolist(), "structures": str(structures)}
    with pytest.warns(UserWarning, match="outside the beam.*: Far"), pytest.warns(UserWarning, match="cut to it: Wide"):
        metrics = outputs(tmp_path, template, deformation, lt.ConeBeam([0, 90], (5, 40), 1000, 500, 4.0), **options)
    assert metrics["couch_shift"]["longitudinal_mm"] == pytest.approx(0, abs=0.05)


def test_a_margin_keeps_its_shape_and_the_couch_is_matched_on_its_target(tmp_path, template):
    shift, aside = np.array([3, -2, 6]), np.array([6, 0, 0])
    drawn = {"PTV_54": circles(13, range(7, 13)), "GTV": [(kind, p + aside) for kind, p in circles(5, range(8, 12))]}
    options = {"isocenter": ISOCENTER.tolist(), "structures": str(save_structures(tmp_path / "rs.dcm", drawn))}
    deformation = deformation_of(template, np.diag([1.2, 1.2, 1]), shift)
    couch = outputs(tmp_path, template, deformation, match="GTV", **options)["couch_shift"]
    moved = shift + 0.2 * (MIDDLE + aside - ISOCENTER) * [1, 1, 0]
    for name, middle, radius in ("PTV_54", MIDDLE, 13), ("GTV", MIDDLE + aside, 6):
        points = np.concatenate(written_contours(tmp_path)[name]) - middle - moved
        assert np.linalg.norm(points[:, :2], axis=1) == pytest.approx(radius, abs=0.3)
    assert list(couch.values())[:6] == pytest.approx([-moved[0], -moved[2], moved[1], 0, 0, 0], abs=0.05)
    with pytest.raises(ValueError, match=r"patient\.match=Liver .* PTV_54, GTV"):
        outputs(tmp_path, template, None, match="Liver", **options)


@pytest.mark.parametrize("orientation", ["LPS", "IAL", "RSA"])
def test_sections_are_upright_however_the_ct_is_stored(tmp_path, orientation):
    """The first voxel is then at the head, the front and the patient's right."""
    array = np.zeros((4, 5, 6), "f4")
    array[-1, 0, 0] = 1
    sitk.WriteImage(sitk.DICOMOrient(sitk.GetImageFromArray(array), orientation), tmp_path / "ct.mha")
    image = io.read_image(tmp_path / "ct.mha")
    upright = Upright.of(image.placement)
    assert upright(image.array).shape == (4, 5, 6) and upright(image.array)[0, 0, 0] == image.array.max()
    assert upright.point(np.argwhere(image.array == image.array.max())[0], image.array.shape) == [0, 0, 0]


def test_plans(tmp_path, template):
    path = save_plan(tmp_path / "rp.dcm", [ISOCENTER, ISOCENTER + 0.01, MIDDLE], "HFP")
    for beam in 3, "Arc 3":
        plan = read_plan(tmp_path, template, beam)
        assert (plan.isocenter.tolist(), plan.position) == (MIDDLE.tolist(), "HFP")
    with pytest.raises(ValueError, match=r"several isocenters; set patient.beam= .* 3 \(Arc 3\)"):
        outputs(tmp_path, template, None, plan=str(path))
    ion = dataset(IonControlPointSequence=[dataset(IsocenterPosition=[1, 2, 3])])
    plan = read_plan(save_plan(path, [], IonBeamSequence=[ion], FrameOfReferenceUID=""), template)
    assert plan.isocenter.tolist() == [1, 2, 3]
    assert "names no frame of reference" in plan.notes[0]


def test_files_that_do_not_belong_are_named(tmp_path, template):
    other, slanted = generate_uid(), [("CLOSED_PLANAR", MIDDLE + 9 * np.eye(3))]
    for option, path, message in [
        ("plan", save_plan(tmp_path / "a.dcm", FrameOfReferenceUID=other), "a.dcm is in another frame of reference"),
        ("structures", save_structures(tmp_path / "b.dcm", frame=other), "b.dcm is in another frame of reference"),
        ("plan", save_plan(tmp_path / "c.dcm", [ISOCENTER + 90]), "isocenter .* lies outside the template"),
        ("plan", save_plan(tmp_path / "d.dcm", []), "no beam with an isocenter"),
        ("structures", save_structures(tmp_path / "e.dcm", {"A": slanted}), "do not lie in the template's slices"),
        ("structures", tmp_path / "a.dcm", "is no RT Structure Set"),
        ("plan", tmp_path, "several RT Plans"),
    ]:
        with pytest.raises(ValueError, match=message):
            outputs(tmp_path, template, None, **{option: str(path)})
    with pytest.warns(UserWarning, match="drawn on another series"):
        read_structures(save_structures(tmp_path / "f.dcm", series=other), template)


def test_a_structure_set_may_be_given_as_labels(program, tmp_path, template):
    save_structures(tmp_path / "rs.dcm", frame=generate_uid())
    np.save(tmp_path / "views", lt.Projector(lt.ParallelBeam([0, 90], (20, 50)), SHAPE)(template.array).numpy())
    line = f"data.template='{template.frame.path}' data.sinogram=views.npy data.angles=[0,90] data.labels=rs.dcm"
    assert "rs.dcm is in another frame of reference" in program(line).error
    assert "patient.position does not apply" in program("+exp=hands patient.position=HFS").error
