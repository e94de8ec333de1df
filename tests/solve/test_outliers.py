"""What must not change a result: faults of the detector, repeated views, and units."""

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.model.outliers import outliers

EVERY = slice(None)
SOLVED = {}


@pytest.fixture
def plain(scan, device):
    if device not in SOLVED:
        SOLVED[device] = lt.reconstruct(*scan()[:3], refine=True)
    return SOLVED[device]


@pytest.mark.parametrize(
    ("where", "peaks", "name"),
    [
        ((3, 22), 3, "outliers"),
        ((EVERY, 22), 3, "outliers"),
        ((EVERY, 22), 0.15, "outliers"),
        (3, None, "spoiled_views"),
    ],
    ids=["value", "dead column", "ring", "blank view"],
)
def test_a_fault_is_named_and_counts_for_little(where, peaks, name, scan, gain, plain):
    template, sinogram, projector, target = scan()
    faulty = sinogram.clone()
    faulty[where] = 0 if peaks is None else faulty[where] + peaks * sinogram.max()
    result = lt.reconstruct(template, faulty, projector, refine=True)
    assert name in {finding.name for finding in result.findings} - {finding.name for finding in plain.findings}
    assert gain(result.image, plain.image, target) > -2
    assert gain(result.refined, plain.refined, target) > -2


def test_a_dead_row_of_a_panel_is_found_and_a_thin_wire_or_a_crack_is_not():
    expected = torch.zeros(1, 1, 4, 40, 50)
    expected[..., 20] = 30
    views = expected + torch.randn_like(expected)
    assert not outliers(views, views, expected, 2).any()
    views[..., 7, :] += 100
    views[..., 30, 10:40] -= 100  # a crack
    assert (outliers(views, views, expected, 2) != 0).nonzero()[:, 3].unique().tolist() == [7]


@pytest.mark.parametrize("opposite", [False, True])
def test_each_view_twice_changes_nothing(opposite, scan, gain, plain):
    template, sinogram, projector, target = scan()
    angles = np.array(projector.geometry.angles_deg)
    twice = lt.Projector(lt.ParallelBeam(np.append(angles, angles + 180 * opposite), 48), template.shape)
    views = torch.cat([sinogram, sinogram.flip(-1) if opposite else sinogram])
    result = lt.reconstruct(template, views, twice, refine=True)
    assert abs(gain(result.image, plain.image, target)) < 1
    assert abs(gain(result.refined, plain.refined, target)) < 1
    spreads = [each.sample_deformations().displacement().std(0).mean() for each in (plain, result)]
    assert float(spreads[1] / spreads[0]) == pytest.approx(1, abs=0.2)
