"""The source, the uncertainty and the diagnosis."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch import datasets
from benchmark import real_cases
from benchmark.accuracy import ball, dice, drawn_from_prior, simulated
from lddmm_torch.optim.linear import Linear
from lddmm_torch.reconstruction.balance import Balance, balance_of
from lddmm_torch.reconstruction.uncertainty import narrow
from lddmm_torch.separable import resize

SMALL = lt.Discretization(velocity_cells=10)  # for volumes


@pytest.mark.parametrize(("shape", "height"), [((64, 64), 0.5), ((64, 64), -0.5), ((24, 24, 24), 0.5)])
def test_the_source_finds_a_ball_that_the_template_lacks(shape, height, scan, gain):
    lesion = height * torch.tensor(ball(shape, np.array(shape) * 0.45, 3.5), dtype=torch.float32)
    template, sinogram, projector, target = scan(shape, 12, noise=0.02, change=lambda _, b: b + lesion.to(b))
    options = {"discretization": SMALL, "weight": 100} if len(shape) == 3 else {}
    without, result = (lt.reconstruct(template, sinogram, projector, source=s, **options) for s in (False, True))
    assert dice(result.source.cpu() / height > 0.5, lesion != 0) > 0.8
    assert gain(result.image, without.image, target) > 1
    torch.testing.assert_close(result.deformation.warp_image(template) + result.source, result.image)
    assert without.source is None
    assert any("source=True" in line for line in without.diagnose())


def test_without_a_change_the_source_stays_small(scan, gain):
    template, sinogram, projector, target = scan((64, 64), 12, noise=0.02)
    without, result = (lt.reconstruct(template, sinogram, projector, source=s) for s in (False, True))
    assert result.source.abs().max() < 0.05
    assert gain(result.image, without.image, target) > -0.5
    assert without.diagnose() == []


@pytest.mark.slow
def test_the_source_does_not_hide_a_deformation_that_went_astray():
    case = simulated(*datasets.random_pair((256, 256), seed=118), views=12, span=180, noise=0.02, seed=118)
    result = lt.reconstruct(case.template, case.sinogram, lt.Projector(case.geometry, (128, 128)), source=True)
    assert result.source.abs().max() < 0.05


def test_block_lanczos_gives_the_inverse_square_root(device):
    matrix = (
        torch.randn(40, 150, dtype=torch.float64, device=device) * torch.logspace(2, -2, 40, device=device)[:, None]
    )
    white = torch.randn(8, 150, dtype=torch.float64, device=device)
    narrowed, freedoms = narrow(Linear(lambda x: x @ matrix.T, lambda y: y @ matrix), 0.01, white)
    gains, vectors = torch.linalg.eigh(matrix.T @ matrix / 0.01)
    torch.testing.assert_close(narrowed, white @ vectors * (1 + gains).rsqrt() @ vectors.T, rtol=0, atol=1e-3)
    assert freedoms == pytest.approx(float((gains / (1 + gains)).sum()), rel=0.01)


@pytest.mark.parametrize(("shape", "cases"), [((64, 64), 4), pytest.param((20, 20, 20), 2, marks=pytest.mark.slow)])
def test_the_intervals_cover_deformations_from_the_prior(shape, cases, scan):
    covered = []
    for seed in range(cases):
        truth = drawn_from_prior(shape, seed)
        inputs = scan(shape, seed=seed, noise=0.02, change=lambda a, _, truth=truth: truth.warp_image(a.cpu()).to(a))
        result = lt.reconstruct(*inputs[:3])
        error = result.deformation.displacement().cpu() - truth.displacement()
        inside = error.abs() < 1.645 * result.sample_deformations().displacement().std(0).cpu()
        covered.append(float(inside[:, inputs[3].cpu() > 0.05].float().mean()))
    assert 0.8 <= np.mean(covered) <= 0.97


@pytest.mark.parametrize("shape", [(48, 48), (16, 16, 16)])
def test_a_limited_angle_is_unsure_along_its_rays(shape, scan):
    template, sinogram, projector, target = scan(shape, 5, span=20)  # the rays run nearly along the rows' axis
    spread = lt.reconstruct(template, sinogram, projector, weight=100).sample_deformations().displacement().std(0)
    along, across = spread[-2:, target > 0.05].mean(1)
    assert along > 1.5 * across


def test_the_map_is_seeded_follows_the_noise_and_lies_on_the_edges(scan, monkeypatch):
    quiet, loud = (lt.reconstruct(*scan((64, 64), noise=noise)[:3]) for noise in (0.02, 0.2))
    deviation = loud.uncertainty()
    torch.testing.assert_close(deviation, loud.uncertainty())
    assert not torch.equal(deviation, loud.uncertainty(seed=1))
    assert deviation.mean() > 1.5 * quiet.uncertainty().mean()
    edges = torch.stack(torch.gradient(loud.image)).norm(dim=0)
    assert torch.corrcoef(torch.stack([edges.flatten(), deviation.flatten()]))[0, 1] > 0.7
    monkeypatch.setattr("lddmm_torch.reconstruction.uncertainty.LINEARIZED_PIXELS", 2000)
    assert float(loud.uncertainty().mean()) == pytest.approx(float(deviation.mean()), rel=0.25)


def test_a_flipped_detector_and_a_reversed_rotation_are_told_apart(scan):
    template, sinogram, projector, _ = scan((64, 64), seed=3)
    geometry = replace(projector.geometry, angles_deg=[-angle for angle in projector.geometry.angles_deg])
    flipped = " ".join(lt.reconstruct(template, sinogram.flip(-1), projector).diagnose())
    reverse = " ".join(lt.reconstruct(template, sinogram, lt.Projector(geometry, (64, 64))).diagnose())
    assert ("flipped detector" in flipped, "reversed rotation" in flipped) == (True, False)
    assert ("flipped detector" in reverse, "reversed rotation" in reverse) == (False, True)


def test_a_poor_fit_and_a_missing_minus_sign_are_reported(scan):
    template, sinogram, projector, _ = scan((64, 64))
    drift = torch.linspace(0, 5, len(sinogram), device=sinogram.device)[:, None]
    assert "above the noise" in " ".join(lt.reconstruct(template, sinogram + drift, projector, weight=300).diagnose())
    assert "negative" in " ".join(lt.reconstruct(template, -sinogram, projector).diagnose())


def test_the_map_shows_an_error_that_no_deformation_removes(scan):
    lesion = torch.tensor(ball((48, 48), np.array([22, 22]), 3))
    inputs = scan((48, 48), 12, noise=0.02, change=lambda a, _: a + 0.5 * lesion.to(a))
    deviation = lt.reconstruct(*inputs[:3], weight=1e9).uncertainty().cpu()
    assert 0.2 < deviation[lesion].mean() < 0.6
    assert deviation[~lesion].mean() < 0.03


def test_trust_is_low_for_real_motion_and_needs_three_views(scan):
    inputs = scan((48, 48), 9, noise=0.02)[:3]
    assert lt.reconstruct(*inputs).trust() < 0.6
    assert lt.reconstruct(*inputs, weight=1e9).trust() > 0.8
    assert np.isnan(lt.reconstruct(*scan((48, 48), 2)[:3], weight=100).trust())


def test_a_deformation_that_imitates_other_intensities_is_not_supported(scan):
    shading = 1 + 0.3 * torch.cos(torch.arange(48) / 3)[:, None] * torch.cos(torch.arange(48) / 4)
    inputs = scan((48, 48), 4, noise=0.005, change=lambda a, _: a * shading.to(a))[:3]
    loose, still = (lt.reconstruct(*inputs, weight=weight) for weight in (3, 1e9))
    assert loose.trust() > 1
    assert "do not support" in " ".join(loose.diagnose())
    assert "do not support" not in " ".join(still.diagnose())


def test_the_change_and_the_error_left_add_up_to_one_on_the_way_to_the_truth(scan):
    template, sinogram, projector, truth = scan((48, 48), 12, noise=0.001)
    solution = lt.reconstruct(template, sinogram, projector, weight=1e9)._solution
    misfit = solution.problem().misfit

    def balance(image):
        return balance_of(solution.task, misfit, image[None, None])

    assert balance(3 * template) == Balance(0, 1)
    assert (balance(truth).change, balance(truth).left) == pytest.approx((1, 0), abs=0.3)
    half = balance(torch.cat([truth[:24], template[24:]]))
    assert 0.1 < half.change < 0.9 and half.change + half.left == pytest.approx(1, abs=0.3)


def test_a_change_that_most_views_miss_counts_in_full(scan):
    template, _, _, truth = scan((64, 64))
    template, spot = template + 0.5, torch.tensor(ball((64, 64), np.array([32, 32]), 4)).to(truth)
    projector = lt.Projector(lt.ParallelBeam(15.0 * np.arange(12), 32), (64, 64))
    solution = lt.reconstruct(template, projector(template + spot), projector, weight=1e9)._solution
    misfit = solution.problem().misfit
    central, outlying = (balance_of(solution.task, misfit, (template + spot.roll(n, 0))[None, None]) for n in (0, 26))
    assert central.change == pytest.approx(1, abs=0.3)
    assert outlying.change == pytest.approx(central.change, rel=0.3)


@pytest.mark.parametrize("axis", [0, 2])
def test_the_balance_of_a_volume_does_not_depend_on_the_direction_of_its_errors(axis, scan):
    template, _, projector, _ = scan((32, 32, 32), 12)
    shape = [32 if other == axis else 1 for other in range(3)]
    truth = template * (1 + 0.2 * torch.cos(torch.arange(32.0) * 0.8).view(shape).to(template))
    solution = lt.reconstruct(template, projector(truth), projector, weight=1e9, discretization=SMALL)._solution
    assert 0.6 < balance_of(solution.task, solution.problem().misfit, truth[None, None]).change < 1.6


def test_a_motion_along_the_rays_of_a_narrow_arc_is_not_supported(shared_data):
    case = next(case for name, case in real_cases.pairs(shared_data, [real_cases.NARROW]) if name.startswith("gauss"))
    template, views = (resize(torch.as_tensor(a), s) for a, s in ((case.template, (32, 32)), (case.sinogram, (48,))))
    projector = lt.Projector(lt.ParallelBeam(case.geometry.angles_deg, 48), (32, 32))
    stretched, automatic = (lt.reconstruct(template, views, projector, weight=weight) for weight in (3000, "auto"))
    assert stretched.trust() < 1
    assert 'views are blind: use weight="auto"' in " ".join(stretched.diagnose())
    assert "do not support" not in " ".join(automatic.diagnose())


def test_a_right_shift_does_not_hide_a_wrong_bend(scan):
    shading = 1 + 0.3 * torch.cos(torch.arange(48) / 3)[:, None] * torch.cos(torch.arange(48) / 4)
    inputs = scan((48, 48), 4, noise=0.005, change=lambda a, _: (a * shading.to(a)).roll(5, 0))[:3]
    assert "a stiff fit predicts" in " ".join(lt.reconstruct(*inputs, weight=3).diagnose())


def test_a_motion_that_imitates_a_flaw_of_all_views_is_exposed_by_the_default_solve(scan):
    template, sinogram, projector, _ = scan((48, 48), 16, seed=2, noise=0.001, change=lambda a, _: a)
    integrals = 4 * sinogram / sinogram.max()
    hardened = integrals / (1 + 0.5 * integrals)
    assert "the image that the defaults give" in " ".join(
        lt.reconstruct(template, hardened, projector, weight=10).diagnose()
    )


def test_noise_in_the_views_does_not_make_a_change_seem_small(scan):
    changes = []
    for noise in 0.001, 0.1:
        template, sinogram, projector, truth = scan((48, 48), 24, noise=noise, change=lambda a, b: a.lerp(b, 0.3))
        solution = lt.reconstruct(template, sinogram, projector, weight=1e9)._solution
        changes.append(balance_of(solution.task, solution.problem().misfit, truth[None, None]).change)
    assert changes[1] == pytest.approx(changes[0], rel=0.3)


@pytest.mark.parametrize(("weight", "warns"), [(5, True), ("auto", False)])
def test_a_mild_imitation_of_the_gels_stains_is_exposed_by_the_refined_image(weight, warns, shared_data):
    gel = dict(np.load(shared_data / "measured" / "gel.npz"))
    case = replace(real_cases.few_views(gel, 9, 15, 180), template=gel["reference"][6].astype("f4"))
    result = real_cases.solve(case, weight)
    assert (real_cases.psnr(result.image, case) < real_cases.psnr(case.template, case) - 1) == warns
    assert ("the image that the defaults give" in " ".join(result.diagnose())) == warns
