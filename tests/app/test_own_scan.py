import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
from pymatreader import read_mat
from skimage.transform import radon

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.app import load_config
from lddmm_torch.app.problem import load_problem

ANGLES = np.arange(8) * 22.5
NO_STRAIN = "strain.enabled=false"
FILES = (
    "data.template=template.npy data.sinogram=sinogram.npy data.target=target.npy regularizer.weight=10 refine=false"
    f" {NO_STRAIN}"
)
SCAN = f"{FILES} data.angles=0:180:8"


def test_the_documented_2d_commands(program, documented, simulate):
    template, target, sinogram = simulate(lt.ParallelBeam(ANGLES, 60), (40, 44))
    tifffile.imwrite("before.tif", template)
    tifffile.imwrite("now.tif", datasets.add_noise(sinogram, 0.01, 0))
    tifffile.imwrite("organs.tif", 7 * (template > 0.2).astype(np.uint8))
    Path("angles.txt").write_text("\n".join(["Winkel", *map(str, ANGLES)]).replace(".", ","), encoding="utf-16")
    Path("landmarks.csv").write_text("x,y\n20,12\n15,25\n")
    look, first, second = (
        program(f"{line} {NO_STRAIN} refine=false") for _, line in documented("guides/first-scan.md")
    )
    assert (look.folder / "dry_run.png").exists()

    image = tifffile.imread(first.folder / "reconstruction.tif")
    np.testing.assert_array_equal(image, np.load(first.folder / "reconstruction.npy"))
    assert np.linalg.norm(image - target) < 0.4 * np.linalg.norm(template - target)
    assert tifffile.imread(first.folder / "jacobian.tif").min() > 0
    assert first.metrics["warnings"] == []

    labels = tifffile.imread(second.folder / "warped_labels.tif")
    assert set(np.unique(labels)) == {0, 7}
    assert np.sum((labels > 0) != (target > 0.2)) < 0.5 * np.sum((template > 0.2) != (target > 0.2))
    moved = np.loadtxt(second.folder / "warped_points.csv", delimiter=",", skiprows=1)
    field = sitk.GetArrayFromImage(sitk.ReadImage(second.folder / "inverse_displacement.mha"))
    np.testing.assert_allclose(moved, [[12, 20], [25, 15]] + field[[12, 25], [20, 15], ::-1], atol=0.1)
    assert tifffile.imread(second.folder / "uncertainty.tif").max() > 0


def test_the_documented_cone_beam_command(program, documented, simulate):
    geometry = lt.ConeBeam(np.arange(9) * 40, (26, 36), 200, 100, detector_spacing=1.5, detector_offset=2.0)
    template, target, sinogram = simulate(geometry, (14, 20, 22), (1.5, 1.1, 1.1))
    before = sitk.GetImageFromArray(0.1 * template)
    before.SetSpacing((1.1, 1.1, 1.5))
    before.SetOrigin((5, -7, 30))
    before.SetDirection((0, 1, 0, -1, 0, 0, 0, 0, 1))
    sitk.WriteImage(before, "before.nii.gz")
    Path("projections").mkdir()
    for index, view in enumerate(np.random.default_rng(0).poisson(5e3 * np.exp(-0.1 * sinogram))):
        tifffile.imwrite(f"projections/view{5 * index}.tif", (100 + view).astype(np.uint16))
    for name, count in (("flats", 5100), ("darks", 100)):
        tifffile.imwrite(f"{name}.tif", np.full((2, 26, 36), count, np.uint16))
    (ended,) = (
        program(f"{line} {NO_STRAIN} refine=false")
        for _, line in documented("guides/first-scan.md", "sh")
        if "geometry=cone" in line
    )

    assert ended.metrics["intensity_scale"] == pytest.approx(1, abs=0.05)
    after = sitk.ReadImage(ended.folder / "reconstruction.nii.gz")
    for frame in ("GetSpacing", "GetOrigin", "GetDirection"):
        assert getattr(after, frame)() == pytest.approx(getattr(before, frame)())
    image, change = 10 * sitk.GetArrayFromImage(after), np.linalg.norm(template - target)
    assert np.linalg.norm(image - target) < 0.6 * change
    field = sitk.ReadImage(ended.folder / "displacement.nii.gz", sitk.sitkVectorFloat64)
    resampled = sitk.Resample(before, sitk.DisplacementFieldTransform(field), sitk.sitkBSpline)
    assert np.linalg.norm(10 * sitk.GetArrayFromImage(resampled) - image) < 0.02 * change


@pytest.mark.slow
@pytest.mark.parametrize("scan", ["tooth.h5", "htc2022_ta_full.mat data.views=8", "htc2022_solid_disc_full.mat"])
def test_the_documented_commands_on_measured_scans(program, documented, shared_data, scan):
    for path in (shared_data / "scans").iterdir():
        Path(path.name).symlink_to(path)
    (ended,) = (
        program(f"{line} {NO_STRAIN} refine=false")
        for _, line in documented("guides/first-scan.md", "sh")
        if scan in line
    )
    if "solid_disc" not in scan:
        assert "8 of" in ended.metrics["description"]
        assert ended.gain >= 5
        return
    segmentation = read_mat("htc2022_ta_full_recon_fbp_seg.mat")["reconFullFbpSeg"]
    truth = segmentation.reshape(128, 4, 128, 4).mean((1, 3)) > 0.5
    image = np.load(ended.folder / "reconstruction.npy")
    found = image > np.median(image[truth]) / 2
    assert np.corrcoef(found.ravel(), truth.ravel())[0, 1] > 0.9


@pytest.fixture
def raw_scans(program):
    """Data Exchange files of an object before and after it changed, with the axis off center."""
    angles = np.arange(90) * 2.0
    projector = lt.Projector(lt.ParallelBeam(angles, 80, detector_offset=-3.0), (64, 64))
    for name, image in zip(("before", "now"), datasets.random_pair((64, 64), seed=2), strict=True):
        counts = 1e4 * np.exp(-0.02 * projector(torch.from_numpy(image)).numpy())
        with h5py.File(f"{name}.h5", "w") as file:
            file["exchange/data"] = np.stack([counts] * 2, axis=1)
            file["exchange/data_white"], file["exchange/theta"] = np.full((1, 2, 80), 1e4), angles
        np.save(name, np.pad(image, 8).reshape(40, 2, 40, 2).mean((1, 3)))
    return f"data.sinogram=now.h5 data.views=8 data.binning=2 geometry.detector_offset=auto refine=false {NO_STRAIN}"


@pytest.mark.parametrize("rows", ["data.rows=0", "data.binning=[1,2] regularizer.weight=30"])
def test_a_full_scan_is_its_own_template(program, raw_scans, rows):
    ended = program(f"data=full_scan {raw_scans} {rows}")
    assert ended.gain > 5
    assert "note: took the logarithm" in (ended.folder / "report.txt").read_text()
    (note,) = (note for note in ended.metrics["notes"] if "offset" in note)
    assert float(note.split()[-1]) == pytest.approx(-3, abs=0.3)


def test_a_full_scan_finds_its_axis_and_its_uneven_air(tmp_path):
    angles, image = np.arange(91) * 2.0, datasets.random_pair((48, 48), seed=2)[0]
    clean = 0.05 * lt.Projector(lt.ParallelBeam(angles, 80, detector_offset=-5.0), image.shape)(image).numpy()
    air = 0.3 + 0.2 * np.linspace(-1, 1, 80) ** 4
    flat, dark = np.full(80, 1e4), np.full(80, 100)
    np.savez(
        tmp_path / "raw", counts=dark + (flat - dark) * np.exp(-clean - air), flat=flat, dark=dark, angles_deg=angles
    )
    case = load_problem(
        load_config("data=full_scan", f"data.sinogram='{tmp_path / 'raw.npz'}'", "data.views=[0,45]")
    ).case
    assert case.geometry.detector_offset == pytest.approx(-5, abs=0.3)
    np.testing.assert_allclose(case.sinogram[:, 20:60], clean[[0, 45], 20:60], atol=0.03)


def test_the_measured_pin_is_read_with_its_axis_and_without_its_air(shared_data):
    path = shared_data / "materials" / "pin_raw.npz"
    words = "data=full_scan", f"data.sinogram='{path}'", "data.views=10", "data.binning=5"
    case = load_problem(load_config(*words)).case
    assert 79.5 - case.geometry.detector_offset[1] == pytest.approx(86, abs=0.5)
    assert abs(np.median(case.sinogram[:, :4])) < 0.05


def test_another_scan_is_the_template(program, raw_scans):
    assert program(f"data.template_scan=before.h5 data.target=now.npy {raw_scans}").gain > 5


FAN = lt.FanBeam(2 * ANGLES + 5, 100, 40, 20, detector_spacing=0.35, detector_offset=1.5)


@pytest.mark.parametrize(
    "options",
    [
        "geometry=vectors geometry.vectors=vectors.txt data.binning=2",
        "geometry=fan geometry.source_distance=40 geometry.detector_distance=20 geometry.detector_spacing=0.35 "
        "geometry.detector_offset=1.5 data.angles=5:320:8 data.angles_endpoint=true data.views=[0,1,2,3,5,6]",
    ],
    ids=["vectors", "fan"],
)
def test_geometries_in_physical_units(program, simulate, options):
    simulate(FAN, pixel_size=0.5)
    np.savetxt("vectors.txt", FAN.to_vectors().vectors)
    ended = program(f"{FILES} data.pixel_size=0.5 {options}")
    assert ended.gain > 4
    assert ended.metrics["intensity_scale"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("circle", [True, False])
def test_a_scikit_image_sinogram(program, simulate, circle):
    _, target, _ = simulate(FAN)
    np.save("sinogram", radon(target, ANGLES, circle=circle))
    ended = program(f"{SCAN} geometry=skimage data.pixel_size=0.25")
    assert ended.gain > 6
    assert ended.metrics["intensity_scale"] == pytest.approx(1, abs=0.03)


def test_bad_pixels_are_left_out(program, simulate):
    _, _, sinogram = simulate(lt.ParallelBeam(ANGLES, 48))
    sinogram[:, 20], sinogram[3, 30] = 500, np.nan
    np.save("sinogram", sinogram)
    np.save("mask", np.arange(48) != 20)
    ended = program(f"{SCAN} data.mask=mask.npy")
    assert ended.gain > 6
    assert "note: 1 of 384 values were NaN" in ended.out


def test_the_report_warns(program, simulate):
    simulate(lt.ParallelBeam(ANGLES, 48))
    radians = str(np.deg2rad(ANGLES).tolist()).replace(" ", "")
    assert re.search("warning: .*radians", program(f"{FILES} data.angles={radians} dry_run=true").out)
    assert program(f"{FILES} data.angles={radians} data.angles_unit=rad").gain > 6
    assert re.search("warning: .*same unit", program(f"{SCAN} geometry.detector_spacing=10 dry_run=true").out)
    case = datasets.load_case("hands", size=48, angles_deg=ANGLES)
    np.save("template", case.template)
    np.save("sinogram", case.sinogram[:, ::-1])
    ended = program(
        f"data.template=template.npy data.sinogram=sinogram.npy data.angles=0:180:8 refine=false {NO_STRAIN}"
    )
    assert "data.flip=columns" in (ended.folder / "report.txt").read_text()
    assert "flip" in ended.out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("data.angles=null", "data.angles"),
        ("data.angles=0:180:9", "8 views"),
        ("data.sinogram=transposed.npy", "data.transpose=true"),
        ("data.sinogram=counts.npy", "data.flats="),
        ("data.sinogram=stack.npy", "data.rows"),
        ("data.template=blank.npy", "template"),
        ("data.template=both.npz", "data.template_key="),
        ("data.template=pickled.npy", "unpickled"),
        ("data.labels=counts.npy", "shape"),
        ("data.labels=template.npy", "whole numbers"),
        ("data.pixel_size=[1,2,3]", "list of 2"),
        ("data.size=16", "does not apply"),
        ("data=full_scan data.template=null", "data.views"),
        ("geometry=fan", "geometry.source_distance"),
        ("geometry=cone geometry.source_distance=90 geometry.detector_distance=9", "geometry=fan"),
        ("geometry=vectors", "geometry.vectors"),
        ("geometry.source_distance=50", "does not apply"),
        ("data.template=reconstruction.npy hydra.run.dir=.", "never overwritten"),
        ("initial=template.npy", "template.npy"),
    ],
)
def test_bad_input_is_refused_before_the_solve(program, simulate, options, cause):
    template, _, sinogram = simulate(lt.ParallelBeam(ANGLES, 48))
    np.save("transposed", sinogram.T)
    np.save("counts", (4e4 * np.exp(-0.05 * sinogram)).astype(np.uint16))
    np.save("stack", np.stack([sinogram] * 3, axis=1))
    np.save("blank", np.zeros_like(template))
    np.savez("both", first=template, second=template)
    np.save("pickled", np.full((4, 4), None))
    np.save("reconstruction", template)
    ended = program(f"{SCAN} {options}")
    assert cause in ended.error
    assert "level 1/" not in ended.out
    np.testing.assert_array_equal(np.load("reconstruction.npy"), template)
