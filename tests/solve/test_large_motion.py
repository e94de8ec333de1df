"""A deformation so large that it could pass for a change of the image."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import lddmm_torch as lt
from benchmark import real_cases
from lddmm_torch.solve import levels
from lddmm_torch.solve.affine_start import search_similarity

PROJECTOR = lt.Projector(lt.ParallelBeam(3 + 18.0 * np.arange(10), 192), (128, 128))


def disk_and_horseshoe():
    y, x = (np.indices((128, 128)) - 63.5) / 2
    radius = np.hypot(x, y)
    shapes = radius < 17, (radius < 22) & (radius > 10) & ((x < 0) | (np.abs(y) > 7))
    return [torch.from_numpy(ndimage.gaussian_filter(shape.astype("f4"), 1)) for shape in shapes]


def noisy_views(image):
    return lt.datasets.add_noise(PROJECTOR(image).numpy(), 0.01)


def test_a_disk_bends_into_a_horseshoe_and_its_neighbour_in_the_batch_only_shifts(gain):
    disk, horseshoe = disk_and_horseshoe()
    targets = disk.roll(2, 0), horseshoe
    results = lt.reconstruct(disk, np.stack([noisy_views(target) for target in targets]), PROJECTOR)
    assert all(gain(result.image, disk, target) > 10 for result, target in zip(results, targets, strict=True))
    assert results[0].min_jacobian > 0.8


def test_no_simulated_scan_decides_more_numbers_than_it_measures(monkeypatch):
    take_round, shares = levels.take_round, []

    def watched(*arguments):
        found = take_round(*arguments)
        shares.append(found.simulations.fits.square().sum(2).max() / found.simulations.noise.shape[2])
        return found

    monkeypatch.setattr(levels, "take_round", watched)
    disk, horseshoe = (image[::3, ::3] for image in disk_and_horseshoe())
    projector = lt.Projector(lt.ParallelBeam(3 + 30.0 * np.arange(6), 64), disk.shape)
    lt.reconstruct(disk, projector(horseshoe), projector)
    assert max(shares) <= 1 + 1e-5


@pytest.mark.parametrize("seed", range(2))
def test_a_disk_bends_into_the_letter_c_from_five_views_however_the_data_are_rounded(shared_data, seed):
    case = dict(real_cases.pairs(shared_data, real_cases.SCANS[:1]))["c, 5 views in 180°"]
    rounding = 1 + 1e-6 * bool(seed) * np.random.default_rng(seed).standard_normal(case.sinogram.shape, "f4")
    result = real_cases.solve(replace(case, sinogram=case.sinogram * rounding))
    assert real_cases.psnr(result.image, case) > real_cases.psnr(case.template, case) + 10
    assert result.min_jacobian > 0


@pytest.mark.parametrize("frame", [4, 6])
def test_a_compressed_object_is_not_turned_on_its_side(frame):
    truth = lt.datasets.moving_object("squeeze", size=48, frames=8, views=3)
    result = lt.reconstruct(truth.template, truth.sinograms[frame], truth.projector().select(frame))
    ends = torch.as_tensor(truth.tracks[frame])
    error, motion = (
        (ends - points).norm(dim=1).mean()
        for points in (result.deformation.points_to_result(truth.points), torch.as_tensor(truth.points))
    )
    assert error < motion / 10


@pytest.mark.parametrize("seed", range(6))
def test_one_view_starts_from_no_larger_a_map_than_twelve_do(seed):
    template, target = lt.datasets.random_pair((32, 32), seed=seed)

    def start(views):
        projector = lt.Projector(lt.ParallelBeam(20 + 15.0 * np.arange(views), 48), (32, 32))
        task = lt.reconstruct(template, projector(target), projector, weight=1e9)._solution.task
        return search_similarity(task, stretch=True)[0].norm()

    assert start(1) < start(12)
