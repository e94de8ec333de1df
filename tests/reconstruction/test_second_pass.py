"""A deformation so large that one pass through the levels sticks in a local minimum."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import lddmm_torch as lt
from benchmark import real_cases
from lddmm_torch.reconstruction.automatic import AutomaticWeight

PROJECTOR = lt.Projector(lt.ParallelBeam(3 + 18.0 * np.arange(10), 192), (128, 128))


def disk_and_horseshoe():
    y, x = (np.indices((128, 128)) - 63.5) / 2
    radius = np.hypot(x, y)
    shapes = radius < 17, (radius < 22) & (radius > 10) & ((x < 0) | (np.abs(y) > 7))
    return [torch.from_numpy(ndimage.gaussian_filter(shape.astype("f4"), 1)) for shape in shapes]


def noisy_views(image):
    return lt.datasets.add_noise(PROJECTOR(image).numpy(), 0.01)


def test_only_the_strained_item_of_a_batch_passes_again_and_never_for_the_worse(monkeypatch):
    disk, horseshoe = disk_and_horseshoe()
    sinograms = np.stack([noisy_views(disk.roll(2, 0)), noisy_views(horseshoe)])

    def last_steps_and_counts():
        steps = [], []
        lt.reconstruct(disk, sinograms, PROJECTOR, callback=lambda progress: steps[progress.item].append(progress.step))
        return [own[-1] for own in steps], [len(own) for own in steps]

    twice, more = last_steps_and_counts()
    monkeypatch.setattr(AutomaticWeight, "suspects_trap", lambda _: False)
    once, fewer = last_steps_and_counts()
    assert (more[0], twice[0].objective) == (fewer[0], once[0].objective)
    assert more[1] > fewer[1]
    assert twice[1].objective <= once[1].objective


@pytest.mark.parametrize("seed", range(4))
def test_a_disk_bends_into_the_letter_c_from_five_views_however_the_data_are_rounded(shared_data, seed):
    case = dict(real_cases.pairs(shared_data, real_cases.SCANS[:1]))["c, 5 views in 180°"]
    rounding = 1 + 1e-6 * bool(seed) * np.random.default_rng(seed).standard_normal(case.sinogram.shape, "f4")
    result = real_cases.solve(replace(case, sinogram=case.sinogram * rounding))
    assert result.misfit == pytest.approx(0.01, abs=0.003)  # the noise; one pass leaves 0.019
    assert result.min_jacobian > 0
    assert result.weight < 20  # a near fold on the way does not hold it up


def test_a_thin_shell_from_four_views_leaves_its_local_minimum(shared_data):
    cases = real_cases.pairs(shared_data, [(4, 180, 0.003)], swapped=True)
    case = next(case for name, case in cases if name.startswith("walnut"))
    assert real_cases.psnr(real_cases.solve(case).image, case) > 28  # one pass gives 20
