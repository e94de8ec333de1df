import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch import datasets

ANGLES = np.arange(9) * 40.0


def fan(angles=ANGLES, source=200, detector=100, bins=60):
    return (lt.FanBeam if np.isscalar(bins) else lt.ConeBeam)(angles, bins, source, detector, 1.6)


def named(true, given, shape=(40, 40), isocenter=None):
    template, target = map(torch.from_numpy, datasets.random_pair(shape, seed=1))
    sinogram = lt.Projector(true, shape, isocenter=isocenter)(target)
    projector = lt.Projector(given, shape, isocenter=isocenter)
    result = lt.reconstruct(template, sinogram, projector, weight=100, solver=lt.GaussNewton(max_iterations=2))
    return " ".join(line for line in result.diagnose() if line.startswith("The data "))


@pytest.mark.parametrize(
    ("true", "given", "cure"),
    [
        (fan(), fan(detector=300), "set detector_distance=100."),
        (fan(detector=150), fan(source=350, detector=150), "set source_distance=200."),
        (fan(ANGLES + 90), fan(), "a start angle that is off: add 90° to the angles."),
        (fan(ANGLES + 270), fan().to_vectors(), "a start angle that is off: add -90° to the angles."),
        (fan(90 - ANGLES), fan(), "negate the angles and add 90° to the angles."),
        (lt.ParallelBeam(ANGLES / 2 + 180, 60), lt.ParallelBeam(ANGLES / 2, 60), "start angle that is 180° off"),
    ],
)
def test_a_mistake_is_named_with_its_cure(true, given, cure):
    assert cure in named(true, given)


def test_a_start_angle_about_an_isocenter_in_3d():
    true, given = fan(ANGLES + 90, bins=(14, 30)), fan(bins=(14, 30)).to_vectors()
    assert "add 90° to the angles" in named(true, given, (10, 20, 20), isocenter=(0, 3, -2))


@pytest.mark.parametrize("true", [fan(detector=300), fan(ANGLES + 25, detector=300)], ids=["right", "turned a little"])
def test_a_right_geometry_is_left_alone(true):
    found = named(true, fan(detector=300))
    assert "distance" not in found and "start angle" not in found
