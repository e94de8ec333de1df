"""Templates that are solved on a binned copy, at a size where the whole can be checked."""

import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from scipy.linalg import expm

import lddmm_torch as lt
from lddmm_torch import datasets, io
from lddmm_torch.app import load_config
from lddmm_torch.app.large import deforming, original
from lddmm_torch.app.problem import load_problem
from lddmm_torch.app.resolution import on_asked_grid
from lddmm_torch.app.solve import solve
from lddmm_torch.io.formats import open_array

SCAN = "data.sinogram=views.npy data.angles=0:180:6"


def save(name, volume):
    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("scan/volume", data=volume, chunks=(4, 8, 8), compression="gzip")
            file["scan/volume"].attrs["element_size_um"] = 500, 500, 500
    elif name.endswith(".npy"):
        np.save(name, volume)
    elif name.endswith(".tif"):
        tifffile.imwrite(
            name, volume, imagej=True, resolution=(2, 2), metadata={"axes": "ZYX", "unit": "mm", "spacing": 0.5}
        )
    else:
        Path(name).mkdir()
        for index, picture in enumerate(volume):
            tifffile.imwrite(f"{name}/s{index}.tif", picture)


def load(words):
    return load_problem(load_config(*f"{SCAN} {words}".split()))


@pytest.fixture
def volume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("views", np.pad(np.ones((6, 20, 20)), ((0, 0), (2, 2), (5, 5))))
    return np.random.default_rng(0).integers(0, 2**16, (24, 21, 30), np.uint16)


def moved_by(generator, shape):
    affine = torch.tensor(np.pad(generator, ((0, 0), (0, 1))), dtype=torch.float32)
    return lt.Deformation(lt.Grid.of_image(shape), torch.zeros(1, 3, 4, 4, 4), affine, 0.25, 1, shape)


@pytest.mark.parametrize(("name", "slice_axis"), [("slices", 0), ("a.tif", 0), ("a.h5", 2), ("a.npy", 1)])
def test_a_volume_is_binned_and_deformed_as_if_it_were_held(volume, monkeypatch, name, slice_axis):
    monkeypatch.setattr(deforming, "_TILE", (5, 8, 16))
    monkeypatch.setattr(deforming, "_READ_TOGETHER", 3)
    save(name, np.moveaxis(volume, 0, slice_axis))
    problem = load(f"data.template={name} data.template_binning=3 data.slice_axis={slice_axis}")
    voxel = 0.5 if name in ("a.tif", "a.h5") else 1
    np.testing.assert_allclose(problem.case.template, volume.reshape(8, 3, 7, 3, 10, 3).mean((1, 3, 5)), rtol=1e-5)
    assert problem.case.pixel_size == problem.case.geometry.detector_spacing[:1] * 3 == pytest.approx([3 * voxel] * 3)

    generator = 0.2 * np.random.default_rng(1).standard_normal((3, 3))
    matrix, middle = expm(-generator), (np.array(volume.shape) - 1) / 2
    for order in (1, 0):
        stored, deformation = problem.original.stored, moved_by(generator, (8, 7, 10))
        written = deforming.write_deformed(Path("out"), stored, problem.original, deformation, is_labels=order == 0)
        image = io.read_image(written, slice_axis=slice_axis)
        expected = ndimage.affine_transform(volume, matrix, middle - matrix @ middle, order=order, mode="nearest")
        assert np.mean(np.abs(image.array - expected) <= 2) > 0.999
        assert (written.suffix, open_array(written).frame.dtype) == (Path(name).suffix, np.uint16)
        assert image.pixel_size == (None if voxel == 1 else pytest.approx([voxel] * 3))


def test_a_large_template_is_binned_unasked_and_never_held(volume, monkeypatch):
    monkeypatch.setattr(original, "_MOST_WHOLE_VOXELS", 64**3)
    monkeypatch.setattr(original, "_BINNED_VOXELS", 32**3)
    monkeypatch.setattr(deforming, "_TILE", (4, 64, 64))
    monkeypatch.setattr(deforming, "_READ_TOGETHER", 4)
    tall = np.resize(volume, (300, 125, 125))
    np.save("tall", tall)
    config = load_config(*SCAN.split(), "data.template=tall.npy", "geometry.detector_spacing=4")
    tracemalloc.start()
    try:
        problem = load_problem(config)
        at_rest = moved_by(np.zeros((3, 3)), problem.case.template.shape)
        deforming.write_deformed(Path("out"), problem.original.stored, problem.original, at_rest)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < tall.nbytes / 2
    assert problem.case.template.size <= 32**3
    np.testing.assert_allclose(np.multiply(problem.case.template.shape, problem.case.pixel_size), tall.shape)
    np.testing.assert_allclose(np.load("out.npy"), tall, atol=8)


def test_a_grid_that_was_asked_for_is_solved_on(monkeypatch, volume):
    np.save("fine", np.resize(volume, (96, 96, 96)))
    words = *SCAN.split(), "data.template=fine.npy", "geometry.detector_spacing=4", "data.template_binning=1"
    config = load_config(*words)
    problem, planned = load_problem(config), []

    def stop(task, layout):
        planned.append(layout.image.shape)
        raise InterruptedError

    monkeypatch.setattr("lddmm_torch.api.single.items_at_once", stop)
    for settings in (config, on_asked_grid(config, problem)):
        with pytest.raises(InterruptedError):
            solve(replace(settings, refine=False), problem.case)
    assert planned == [(24, 24, 24), (96, 96, 96)]


def test_results_come_in_the_voxels_of_the_file(program):
    shift, template = np.array([2, -1, 3]), np.pad(datasets.load_case("press", size=24).template, 4)
    moved = np.roll(template, shift, (0, 1, 2))
    np.save("views", lt.Projector(lt.ParallelBeam(np.arange(6) * 30, (32, 40)), moved.shape)(moved))
    save("before", (1000 * template).astype(np.uint16))
    save("labels.npy", 300 * (template > 0.1).astype(np.int16))
    Path("points.csv").write_text("slice,row,column\n16,14,17\n")
    ended = program(
        f"{SCAN} data.template=before data.template_binning=2 data.labels=labels.npy data.points=points.csv "
        "refine=false regularizer.weight=1e3 strain.samples=2"
    )
    figures = ended.metrics["resolution"]
    assert (figures["template_shape"], figures["solved_shape"]) == ([32] * 3, [16] * 3)
    assert "data.template_binning=1" in ended.out
    image = io.read_image(ended.folder / "reconstruction").array / 1000
    assert np.linalg.norm(image - moved) < 0.15 * np.linalg.norm(template - moved)
    assert np.mean(io.read_image(ended.folder / "warped_labels").array == 300 * (moved > 0.1)) > 0.99
    point = np.loadtxt(ended.folder / "warped_points.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(point, shift + np.array([16, 14, 17]), atol=0.3)
    nodes = np.genfromtxt(ended.folder / "strain.tsv", delimiter="\t", names=True)
    assert nodes["Xpos"].mean() == pytest.approx(15.5)
    assert [nodes[f"{axis}disp"][nodes["returnStatus"] > 0].mean() for axis in "ZYX"] == pytest.approx(shift, abs=0.1)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("data.template=a.npy data.template_binning=0", "template_binning"),
        ("data.template=a.npz data.template_binning=2", "template_binning"),
        ("data.template=a.npy data.template_binning=2 data.labels=views.npy", "views.npy"),
    ],
)
def test_what_cannot_be_binned_is_refused(volume, words, named):
    np.save("a", volume)
    np.savez("a", volume)
    with pytest.raises(ValueError, match=named):
        load(words)


def test_a_full_disk_is_found_before_the_solve(program, volume, monkeypatch):
    np.save("a", volume)
    usage = shutil.disk_usage(".")._replace(free=volume.nbytes - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    ended = program(f"{SCAN} data.template=a.npy data.template_binning=2")
    assert "hydra.run.dir" in ended.error
    assert "level" not in ended.out
