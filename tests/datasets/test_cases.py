import subprocess
import sys

import numpy as np
import pytest
import torch

from lddmm_torch.datasets import add_noise, load_case, random_pair
from lddmm_torch.tomography import Projector

FILES = {name: f"{name}_noise05" for name in ("brain", "hands", "hnsp", "disk")}
FILES |= {"mice3d": "mice_noise05", "lotus": "lotus", "walnut": "walnut"}


def distance(array, reference):
    return np.linalg.norm(array - reference) / np.linalg.norm(reference)


@pytest.mark.parametrize("name", [*FILES, "lesion"])
def test_data_is_close_to_but_not_the_solvers_own_projection(name):
    size = 17 if name == "mice3d" else 45
    case = load_case(name, size=size, noise=0)
    assert case.template.shape == case.target.shape == (size,) * case.geometry.ndim
    assert case.template.dtype == case.sinogram.dtype == np.float32
    assert "stand-in" in case.description
    assert min(case.template.min(), case.target.min()) >= 0
    projector = Projector(case.geometry, case.target.shape, case.pixel_size)
    errors = [distance(projector(torch.from_numpy(x)).numpy(), case.sinogram) for x in (case.target, case.template)]
    assert 1e-4 < errors[0] < 0.05
    assert errors[1] > 2 * errors[0]


@pytest.mark.parametrize("name", [*FILES, "lesion"])
def test_every_size_shows_the_same_picture(name):
    coarse, fine = load_case(name, size=16).target, load_case(name, size=32).target
    blocks = fine.reshape((16, 2) * fine.ndim).mean(axis=tuple(range(1, 2 * fine.ndim, 2)))
    assert distance(coarse, blocks) < 0.15


@pytest.mark.parametrize("name", FILES)
def test_stand_in_has_the_papers_geometry(name, shared_data):
    case, paper = load_case(name), np.load(shared_data / "cases" / f"{FILES[name]}.npz")
    assert (case.template.shape, case.sinogram.shape) == (paper["template"].shape, paper["sinogram"].shape)
    assert case.pixel_size == pytest.approx(paper.get("pixel_size", 1))
    for key in {"angles_deg", "detector_spacing", "detector_offset", "source_distance", "detector_distance"} & {*paper}:
        np.testing.assert_allclose(getattr(case.geometry, key), paper[key])
    assert distance(case.template, case.target) == pytest.approx(distance(paper["template"], paper["target"]), rel=0.35)


def test_disk_doubles_its_radius_and_keeps_its_mass():
    case = load_case("disk", noise=0)
    assert case.target.sum() == pytest.approx(case.template.sum(), rel=1e-5)
    assert case.target.max() == pytest.approx(case.template.max() / 4, rel=1e-2)
    np.testing.assert_allclose(case.sinogram.sum(axis=1), case.target.sum(), rtol=1e-3)


def test_second_hand_is_half_as_bright():
    case = load_case("hands", size=64)
    assert case.target.max() == pytest.approx(case.template.max() / 2, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_lesion_is_a_disk_in_the_target_alone(seed):
    case = load_case("lesion", size=64, seed=seed)
    template, healthy = (x.reshape(64, 2, 64, 2).mean(axis=(1, 3)) for x in random_pair((128, 128), seed))
    np.testing.assert_allclose(case.template, template, atol=1e-5)
    assert (case.target - healthy).sum() == pytest.approx(0.5 * np.pi * 3**2, rel=0.05)
    assert case.geometry.angles_deg == tuple(range(0, 180, 15))


def test_angles_noise_and_seed_are_followed():
    first, again, other = (load_case("brain", size=32, angles_deg=[10, 50, 95], seed=seed) for seed in (1, 1, 2))
    assert first.geometry.angles_deg == (10, 50, 95)
    np.testing.assert_array_equal(first.sinogram, again.sinogram)
    assert not np.array_equal(first.sinogram, other.sinogram)


def test_noise_is_relative_to_the_spread_and_clipped():
    clean = np.linspace(0, 10, 40_000).reshape(200, 200)
    noisy = add_noise(clean, 0.05, seed=3)
    assert (noisy - clean)[50:150].std() == pytest.approx(0.05 * 10 / np.sqrt(12), rel=0.02)
    assert (noisy.min(), noisy.max()) == (0, 10)
    np.testing.assert_array_equal(add_noise(clean, 0), clean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "hand"}, "choose one of brain, hands"),
        ({"source": "web"}, '"drawn" or "paper"'),
        ({"name": "lesion", "source": "paper"}, "not from the paper"),
        ({"size": 4}, "at least 8"),
        ({"size": 32.5}, "whole number"),
        ({"angles_deg": []}, "at least one"),
        ({"noise": -0.1}, "0 or more"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        load_case(**{"name": "disk", "size": 16} | arguments)


def test_drawing_loads_no_heavy_library():
    script = "import sys; from lddmm_torch.datasets import load_case; load_case('hands', size=16); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "skimage", "pooch", "PIL", "matplotlib"} & set(loaded)
