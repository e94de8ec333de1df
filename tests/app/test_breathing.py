"""A breathing patient: the guide's commands on a small thorax, and the figures on motions that are known."""

import csv
import shlex
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.patient import breaths
from lddmm_torch.app.patient.trajectories import AXES, Trajectory
from lddmm_torch.datasets import thorax
from lddmm_torch.datasets.breathing import Breathing, breathing_case
from lddmm_torch.io.radiotherapy import read_structures

SIZE, VIEWS = 24, 28


def columns(path, names, **chosen):
    with path.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if chosen.items() <= row.items()]
    return np.array([[row[name] for name in names] for row in rows], float)


def test_the_guide_follows_a_tumor_from_dicom_files(program, documented, tmp_path, monkeypatch):
    monkeypatch.setattr("lddmm_torch.solve.key_frames.KEY_FRAMES", 12)
    monkeypatch.setattr("lddmm_torch.solve.growth.RANK", 2)
    _, (_, writing), (_, line), dose = documented("guides/patient.md")
    exec(shlex.split(writing)[1].replace("size=64", f"size={SIZE}").replace("views=120", f"views={VIEWS}"))
    ended = program(f"{line} geometry.detector_spacing={400 / SIZE} patient.phases=2 refine=false series.every=28")
    folder, breathing = ended.folder, Breathing.at_random(VIEWS, 0)
    assert not [warning for warning in ended.metrics["warnings"] if ".png" in warning]

    truth = (breathing.tracks(thorax.TUMOR[:, None])[..., 0] - thorax.TUMOR)[:, ::-1]
    found, bars = (
        columns(folder / "trajectories.csv", [f"{axis}{kind}_mm" for axis in AXES], name="GTV")
        for kind in ("", "_error")
    )
    assert np.linalg.norm(found - truth, axis=1).mean() < np.linalg.norm(truth, axis=1).mean() / 2
    assert (bars > 0).all()  # how far they reach is tested where the pixels resolve the object
    assert np.corrcoef(columns(folder / "signal.csv", ["signal_mm"])[:, 0], breathing.depths[:, 0])[0, 1] > 0.9

    inhaled, middle, exhaled = (
        io.read_image(folder / n) for n in ("phases/phase_00", "mid_position", "phases/phase_50")
    )
    moved = read_structures(folder / "warped_structures.dcm", middle)
    regions = {one.name: moved.region(one) for one in moved.structures}
    lungs = moved.mask("Lungs")
    assert inhaled.array[lungs].mean() < middle.array[lungs].mean() < exhaled.array[lungs].mean()
    assert regions["ITV GTV"].within(regions["GTV"].box).sum() > regions["GTV"].coverage.sum()

    if not (shutil.which("dciodvfy") and shutil.which("plastimatch")):
        pytest.skip("the rest needs dciodvfy and plastimatch")
    for path in [*tmp_path.glob("*/*.dcm"), *folder.rglob("slice_0003.dcm")]:
        assert "Error" not in subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr, path
    subprocess.run([dose[0], *shlex.split(dose[1])], check=True, capture_output=True)
    mapped = sitk.ReadImage("dose_on_plan.nii.gz")
    gray = sitk.GetArrayFromImage(mapped).astype(float)
    place = mapped.TransformContinuousIndexToPhysicalPoint(
        np.indices(gray.shape).reshape(3, -1)[::-1] @ gray.ravel() / gray.sum()
    )
    isocenter = pydicom.dcmread("thorax/plan.dcm").BeamSequence[0].ControlPointSequence[0].IsocenterPosition
    assert np.subtract(isocenter, place) == pytest.approx(found.mean(0), abs=1.5)  # the dose stayed, the tumor left


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("breathes", [True, False])
def test_a_single_solve_says_whether_the_patient_moved(breathes, seed):
    breathing = Breathing.at_random(16, seed)
    case = breathing_case(32, breathing if breathes else replace(breathing, depths=np.ones((16, 2))), seed)
    projector = lt.Projector(case.geometry, case.template.shape, case.pixel_size, isocenter=case.isocenter)
    names = [line.name for line in lt.reconstruct(case.template, case.sinogram, projector).diagnose()]
    assert ("moved" in names) == breathes


def test_the_signal_rises_on_breathing_in_and_gives_the_phase():
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 150))
    wave = np.cos(2 * np.pi * times / 4)
    shifts = np.multiply.outer(wave, [[0, 1, -5], [0, 0, -2]]) + np.multiply.outer(times, [[1, 0, 0]] * 2)
    signal = breaths.breathing_signal(times, shifts, np.ones(2))
    assert np.corrcoef(signal, wave)[0, 1] > 0.99
    phases = breaths.phases(times, breaths.inhalations(times, signal))
    assert np.abs((phases - times / 4 + 0.5) % 1 - 0.5).max() < 0.03


def test_amplitude_baseline_and_drift_of_a_known_trajectory():
    times = np.linspace(0, 40, 801)
    superior = 5 * np.cos(np.pi * times / 2) + 0.1 * times - 3
    path = Trajectory("GTV", np.zeros(3), np.multiply.outer(superior, [[0, 0, 1]]))
    *_, row = path.axis_rows(times, Rotation.identity(), np.array([0, 0, 2.5]))
    figures = [row[f"{name}_mm"] for name in ("amplitude", "mean", "baseline", "drift")]
    assert figures == pytest.approx([10, -1, 1.5, 4], abs=0.15)


@pytest.mark.parametrize(
    "line",
    [
        "+exp=thorax patient.phases=4",
        "+exp=breathing patient.phases=1000",
        "+exp=series patient.phases=4",
        "+exp=breathing data.size=8 series.frames=2 patient.target=Liver",
    ],
)
def test_a_wrong_option_is_named(program, line):
    assert line.split()[-1].split("=")[0] in program(line).error
