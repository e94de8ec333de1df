"""Strain as the program writes it, read back as ParaView and spam read it."""

import csv
import shutil
from pathlib import Path
from xml.etree import ElementTree

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import torch
from scipy.linalg import expm
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.app import load_config, sizing
from lddmm_torch.app.strain.figures import figures_of
from lddmm_torch.app.strain.files import write_field
from lddmm_torch.datasets.press import press_displacement


def read_vti(path):
    """The arrays by name, and the points' places as `xyz`."""
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    arrays = map(image.GetPointData().GetArray, range(image.GetPointData().GetNumberOfArrays()))
    places = np.array([image.GetPoint(point) for point in range(image.GetNumberOfPoints())])
    return {"xyz": places} | {array.GetName(): vtk_to_numpy(array) for array in arrays}


def read_tsv(path):
    return np.genfromtxt(path, delimiter="\t", names=True)


def rows_of(path):
    with path.open() as file:
        return [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def linear(shape, pixel_size, generator):
    """The strain field of the map exp(generator) about the middle, with itself as its samples."""
    ndim = len(shape)
    affine = torch.tensor(np.pad(generator, ((0, 0), (0, 1))), dtype=torch.float32).expand(2, -1, -1)
    maps = lt.Deformation(
        lt.Grid.of_image(shape, pixel_size), torch.zeros(2, 1, ndim, *[4] * ndim), affine, 0.25, 1, shape
    )
    template = np.ones(shape)
    template[:3] = 0
    return lt.measure_strain(maps[0], template, pixel_size, spacing=1.0, samples=maps)


@pytest.mark.parametrize(("shape", "pixel_size"), [((12, 10), (0.5, 0.4)), ((9, 12, 10), (0.8, 0.5, 0.4))])
def test_the_files_hold_a_known_map(tmp_path, shape, pixel_size):
    ndim = len(shape)
    generator = 0.1 * np.random.default_rng(0).standard_normal((ndim, ndim))
    write_field(tmp_path / "strain", linear(shape, pixel_size, generator), shape)
    gradient, middle = expm(generator), (np.array(shape) - 1) / 2 * pixel_size

    image = read_vti(tmp_path / "strain.vti")
    places, displacement = (image[name][:, :ndim][:, ::-1] for name in ("xyz", "displacement"))
    np.testing.assert_allclose(displacement, (places - middle) @ (gradient - np.eye(ndim)).T, atol=1e-5)
    np.testing.assert_allclose(image["strain_yx"], (gradient.T @ gradient)[-2, -1] / 2, atol=1e-5)
    assert np.abs(image["strain_yx_sd"]).max() < 1e-5
    assert not image["object"][places[:, 0] < 1.5 * pixel_size[0]].any()

    table, axes = read_tsv(tmp_path / "strain.tsv"), "zyx"[-ndim:]
    voxels, steps = (np.stack([table[axis.upper() + kind] for axis in axes], 1) for kind in ("pos", "disp"))
    np.testing.assert_allclose(voxels * pixel_size, places, atol=1e-5)
    np.testing.assert_allclose(steps * pixel_size, displacement, atol=1e-5)
    local = np.array([[table[f"F{i}{j}"][0] for j in axes] for i in axes])
    np.testing.assert_allclose(steps - steps[0], (voxels - voxels[0]) @ (local - np.eye(ndim)).T, atol=1e-4)
    np.testing.assert_array_equal(table["returnStatus"] == 2, image["object"])


def test_a_turn_from_x_towards_y_is_positive_about_z():
    generator = np.deg2rad([[0, 0, 0], [0, 0, 10], [0, -10, 0]])
    (part,) = figures_of(linear((8, 8, 8), 0.5, generator), "mm")["parts"]
    assert [part[f"turn_{axis}_deg"] for axis in "xyz"] == pytest.approx([0, 0, 10], abs=1e-3)


def test_the_manual_leads_from_files_to_the_true_strain(program, documented):
    case = datasets.load_case("press", size=16)
    stacks = {"unloaded": 5000 + 3e4 * case.template, "loaded": 100 + 4e4 * np.exp(-0.2 * case.sinogram)}
    for name, stack in stacks.items():
        Path(name).mkdir()
        for index, picture in enumerate(stack):
            tifffile.imwrite(f"{name}/{index}.tif", picture.astype(np.uint16))
    for name, count in (("flat", 40100), ("dark", 100)):
        tifffile.imwrite(f"{name}.tif", np.full(case.sinogram.shape[1:], count, np.uint16))
    for step in (1, 2):
        shutil.copytree("loaded", f"steps/{step}")
    (_, single), (_, series) = documented("guides/strain.md", "sh")
    assert program(f"{series} dry_run=true").code == 0
    assert program(f"{single} refine=false").metrics["strain"]["gauge"] == 0.2

    image = read_vti("step/strain.vti")
    inside, side = image["object"] > 0, 16 * 0.02
    true = side * press_displacement((image["xyz"][inside, ::-1].T + 0.01) / side - 0.5)[::-1].T
    error = image["displacement"][inside] - true
    assert np.linalg.norm(error) < 0.5 * np.linalg.norm(true)
    assert np.mean(np.abs(error) < 2 * image["displacement_sd"][inside]) > 0.75


def test_a_series_has_a_file_for_each_time(program):
    drawn = datasets.moving_object(size=24, frames=3, views=6)
    for name in ("template", "sinograms", "angles_deg"):
        np.save(name, getattr(drawn, name))
    ended = program(
        "series=stack data.template=template.npy data.sinogram=sinograms.npy data.angles=angles_deg.npy "
        "data.pixel_size=0.1 series.times=[0,2,7] refine=false strain.gauge=0.5 hydra.run.dir=out"
    )
    listed = ElementTree.parse("out/strain.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in listed] == [0, 2, 7]
    wanted = ((1 - np.arange(1, 4) / 6) ** 2 - 1) / 2
    for entry, strain in zip(listed, wanted, strict=True):
        image = read_vti(Path("out") / entry.get("file"))
        assert image["strain_yy"][image["object"] > 0].mean() == pytest.approx(strain, abs=0.04)
        assert image["strain_yy_sd"].min() > 0
    rows = rows_of(ended.folder / "rigid_motion.csv")
    assert [row["strain_yy"] for row in rows] == pytest.approx(wanted, abs=0.04)
    shifts = 0.1 * (drawn.tracks - drawn.points).mean(1)[:, 0]
    assert [row["shift_y"] for row in rows] == pytest.approx(shifts, abs=0.05)
    assert ended.metrics["strain"]["gauge"] == 0.5
    assert iio.imread("out/strain.png").std() > 20


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("+exp=hands", False),
        ("+exp=hands strain.gauge=5", True),
        ("data.sinogram=a", True),
        ("data.sinogram=a series=folders", True),
        ("data.sinogram=a series=scan", False),
        ("data.sinogram=a patient.plan=b", False),
        ("data.sinogram=a strain.enabled=false", False),
    ],
)
def test_which_runs_measure_strain(words, expected):
    assert sizing.choose_extras(load_config(*words.split()), (1024,) * 3).strain == expected


@pytest.mark.parametrize("option", ["strain.gauge=0.1", "strain.spacing=0", "strain.samples=1"])
def test_a_bad_option_is_refused_before_the_solve(program, option):
    ended = program(f"+exp=hands data.size=16 {option}")
    assert option.split("=")[0] in ended.error
    assert not ended.out
