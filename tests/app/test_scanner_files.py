"""What the program makes of a scan before any solve: its geometry, the dry run, and the options that mend it."""

import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch
from scipy.spatial.transform import Rotation

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.app.data_options import DataConfig, GeometryConfig
from lddmm_torch.app.mending import with_options
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.problem import load_problem
from lddmm_torch.app.raw_counts import project_template
from lddmm_torch.app.schema import Config
from lddmm_torch.io.scanners.orbit import poses

ANGLES, SIZE = np.arange(6) * 60.0, 1.5
VOLUME = 0.1 * datasets.random_pair((10, 16, 16), seed=1)[0]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def project(geometry):
    return lt.Projector(geometry, VOLUME.shape, SIZE)(torch.from_numpy(VOLUME)).numpy()


def save(name, array, spacing=(SIZE,) * 3, origin=(0, 0, 0), direction=(1, 0, 0, 0, 1, 0, 0, 0, 1)):
    image = sitk.GetImageFromArray(np.ascontiguousarray(array))
    image.SetSpacing(spacing), image.SetOrigin(origin), image.SetDirection(direction)
    sitk.WriteImage(image, name)
    return name


def configured(sinogram, geometry=(), patient=(), **data):
    data.setdefault("template", "before.mha" if Path("before.mha").exists() else save("before.mha", VOLUME))
    options = DataConfig(sinogram=sinogram, **data), GeometryConfig(**dict(geometry))
    return Config(*options, patient=PatientConfig(**dict(patient)))


def assert_fits(config, tolerance=1e-4):
    problem = load_problem(config)
    views = np.arange(len(problem.case.sinogram))
    np.testing.assert_allclose(project_template(problem.case, views), problem.case.sinogram, atol=tolerance)
    return " ".join(problem.notes)


def test_the_spacing_of_a_stack():
    views = project(lt.ParallelBeam(ANGLES, (12, 30), (1.4, 0.9)))
    assert "0.9 mm wide" in assert_fits(configured(save("a.mha", views, (0.9, 1.4, 1)), angles="0:360:6"))
    assert_fits(configured(save("a.nii", views.swapaxes(0, 1), (0.9, 1, 1.4)), angles="0:360:6", transpose=True))
    views = project(lt.ParallelBeam(ANGLES, (12, 30), SIZE))
    assert "none were set" in assert_fits(configured(save("a.mha", views, (1, 1, 1)), angles="0:360:6"))
    notes = assert_fits(configured(save("a.mha", views, (0.01, 0.01, 1), (5, 5, 0)), angles="0:360:6"))
    assert "0.01 mm, which is not used" in notes and "centers its pictures" in notes


def test_rtk_is_placed_by_the_templates_header():
    """The template is stored with its slices along RTK's z, reversed in x, and away from the isocenter."""
    matrices = ""
    for angle in ANGLES:
        rotation = np.c_[Rotation.from_euler("y", -angle, degrees=True).as_matrix(), (0, 0, -80)]
        numbers = " ".join(map(str, (np.diag([-120, -120, 1]) @ rotation).ravel()))
        matrices += f"<Projection><Matrix>{numbers}</Matrix></Projection>"
    distance = "<SourceToDetectorDistance>120</SourceToDetectorDistance>"
    Path("g.xml").write_text(f"<RTKThreeDCircularGeometry>{distance}{matrices}</RTKThreeDCircularGeometry>")
    middle = np.array([2.0, -1.0, 3.0])  # along x, y, z; our slices, rows and columns run along y, z and x
    geometry = lt.ConeBeam(ANGLES, (14, 26), 80, 40, 2.0, (0, 3.0))
    views = lt.Projector(geometry, VOLUME.shape, SIZE, isocenter=-middle[[1, 2, 0]])(torch.from_numpy(VOLUME)).numpy()
    origin = middle - SIZE * np.array([-7.5, 4.5, 7.5])
    save("before.mha", VOLUME.swapaxes(0, 1)[..., ::-1], origin=origin, direction=(-1, 0, 0, 0, 1, 0, 0, 0, 1))
    save("a.mha", views, (2, 2, 1), (-22, -13, 0))
    for slice_axis in (0, 1):
        assert_fits(configured("a.mha", {"vectors": "g.xml"}, slice_axis=slice_axis), 0.02)
    save("before.mha", VOLUME)
    with pytest.raises(ValueError, match="outside the template or at its edge"):
        load_problem(configured("a.mha", {"vectors": "g.xml"}))


def save_dicom(views, each):
    Path("views").mkdir()
    for index, (view, attributes) in enumerate(zip(views, each, strict=True)):
        data = pydicom.Dataset()
        data.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
        data.set_pixel_data(np.rint(6e4 * np.exp(-view)).astype(np.uint16), "MONOCHROME2", 16)
        data.update({"SeriesInstanceUID": "1.2", "ImagerPixelSpacing": [2, 2]} | attributes)
        data.save_as(f"views/{index}.dcm", enforce_file_format=True)


def test_a_c_arm_follows_the_templates_direction():
    machine = {"Modality": "XA", "DistanceSourceToPatient": 80, "DistanceSourceToDetector": 120}
    views = project(lt.ConeBeam(-ANGLES, (14, 26), 80, 40, 2.0))[:, ::-1]
    save_dicom(views, [machine | {"PositionerPrimaryAngle": angle} for angle in ANGLES])
    assert_fits(configured("views"), 1e-3)
    save("before.mha", VOLUME[::-1, ::-1], direction=(1, 0, 0, 0, -1, 0, 0, 0, -1))
    assert_fits(configured("views"), 1e-3)


@pytest.mark.parametrize("sag", [0, 1.5])
def test_rt_images_stand_in_the_treatment_room(sag):
    """Head first and supine: at gantry angle 0 the source is at the front, and the first row is towards the head."""
    cos, sin, zero = np.cos(np.deg2rad(ANGLES)), np.sin(np.deg2rad(ANGLES)), 0 * ANGLES
    to_source, across, shifts = np.c_[sin, -cos, zero], np.c_[cos, sin, zero], 4 + sag * sin
    vectors = np.c_[80 * to_source, shifts[:, None] * across - 40 * to_source, 2 * across, zero, zero, zero - 2]
    machine = {"Modality": "RTIMAGE", "RadiationMachineSAD": 80, "RTImageSID": 120}
    each = [
        {"GantryAngle": a, "XRayImageReceptorTranslation": [round(x, 5), 0, -40]}
        for a, x in zip(ANGLES, shifts, strict=True)
    ]
    save_dicom(project(lt.VectorBeam(vectors, (14, 30))), [machine | own for own in each])
    assert_fits(configured("views"), 1e-3)


def test_the_axis_is_found_beside_the_stages_motion():
    angles, aside = np.arange(24) * 15.0, np.tile([2, -2, 1, -1], 6)
    views = project(lt.ParallelBeam(angles, (10, 40), SIZE, 3.0))
    with h5py.File("a.nx", "w") as file:
        file["entry/data/data"] = [np.roll(view, shift, -1) for view, shift in zip(views, aside, strict=True)]
        file["entry/sample/rotation_angle"] = angles
        file.create_dataset("entry/sample/x_translation", data=50 + SIZE * aside).attrs["units"] = "mm"
    assert_fits(configured("a.nx", {"detector_offset": "auto"}, views=5), 0.02)


def test_counts_behind_a_collimator_are_refused():
    views = project(lt.ParallelBeam(ANGLES, (10, 30), SIZE))
    rows, columns = np.indices((10, 30)) - [[[4.5]], [[14.5]]]
    for beam in (np.abs(columns) < 11, np.hypot(2 * rows, columns) < 12):
        for leak in (0.005, 0.35):
            np.save("a", 4e4 * np.exp(-views) * np.where(beam, 1, leak))
            with pytest.raises(ValueError, match=r"raw counts.*data.flats="):
                load_problem(configured("a.npy", angles="0:360:6"))
    np.save("a", 4e4 * views)
    assert load_problem(configured("a.npy", angles="0:360:6")).case.sinogram.max() == 4e4 * views.max()


@pytest.mark.parametrize("position", [None, "HFS", "FFS"])
def test_a_finding_gets_the_options_that_do_what_it_asks(position):
    np.save("a", project(lt.ConeBeam(ANGLES, (14, 26), 80, 40, 2.0)))
    scanner = {"name": "cone", "source_distance": 80, "detector_distance": 40, "angle_offset": 10.0}
    config = configured("a.npy", scanner, {"position": position}, angles="0:360:6", flip="rows")
    problem = load_problem(config)
    before = poses(problem.case.geometry)

    def mended(**remedy):
        finding = lt.Diagnosis("geometry", "", remedy)
        options = dict(re.findall(r"geometry\.(\w+)=([-\w]+)", with_options(finding, config, problem)))
        changes = {"reverse": options.get("reverse") == "true", "angle_offset": float(options["angle_offset"])}
        return poses(load_problem(replace(config, geometry=replace(config.geometry, **changes))).case.geometry)

    turned = Rotation.from_euler("z", -90, degrees=True).apply(before.reshape(-1, 3)).reshape(before.shape)
    np.testing.assert_allclose(mended(add_to_angles=90), turned, atol=1e-9)
    np.testing.assert_allclose(mended(reverse_views=True), before[::-1], atol=1e-9)
    assert "data.flip=both" in with_options(lt.Diagnosis("geometry", "", {"flip_columns": True}), config, problem)


@pytest.mark.parametrize("rows", ["", "data.rows=5 data.template=slice.npy data.pixel_size=1.5"])
def test_the_dry_run(program, rows):
    np.save("a", 1000 * np.exp(-project(lt.ParallelBeam(ANGLES, (10, 30), SIZE))))
    np.save("slice", VOLUME[5])
    line = f"data.template={save('before.mha', VOLUME)} data.sinogram=a.npy data.angles=0:360:6 data.flats=1000 {rows}"
    ended = program(f"{line} dry_run=true hydra.run.dir=out")
    assert ended.code == 0 and "note: took the logarithm" in ended.out and "0, 60, 120, 180, 240, 300" in ended.out
    assert re.search(r"times 1, it misses \d of the views by 0.0%", ended.out)
    assert [path.name for path in Path("out").glob("[!.]*")] == ["dry_run.png"]
    ended = program(f"{line} dry_run=true data.flats=1300 geometry.angle_offset=90")
    assert "set data.normalize=true" in ended.out and "by 0.0%" not in ended.out
