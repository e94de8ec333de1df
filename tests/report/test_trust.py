"""The source, the uncertainty and the diagnosis."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from benchmark import real_cases
from benchmark.accuracy import ball, dice, drawn_from_prior
from benchmark.materials import twisted_pin
from lddmm_torch import datasets

SMALL = lt.Discretization(velocity_cells=10)  # for volumes


def names(result):
    return {line.name for line in result.diagnose()}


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
    assert "new_structure" in names(without)


def test_without_a_change_the_source_stays_small(scan):
    template, sinogram, projector, _ = scan((64, 64), 12, noise=0.02)
    without, result = (lt.reconstruct(template, sinogram, projector, source=s) for s in (False, True))
    assert result.source.abs().max() < 0.05
    assert without.diagnose() == []


@pytest.mark.slow
def test_the_source_does_not_hide_a_deformation_that_went_astray():
    case = real_cases.scanned(*datasets.random_pair((128, 128), seed=118), (12, 180, 0.02))
    result = lt.reconstruct(case.template, case.sinogram, lt.Projector(case.geometry, (128, 128)), source=True)
    assert result.source.abs().max() < 0.05


@pytest.mark.parametrize(("shape", "cases"), [((64, 64), 4), pytest.param((20, 20, 20), 2, marks=pytest.mark.slow)])
def test_the_intervals_cover_deformations_from_the_prior(shape, cases, scan, monkeypatch):
    if len(shape) == 3:  # the allowance for a noisy template is large at this size, and this one is exact
        monkeypatch.setattr("lddmm_torch.solve.posterior.BLUR", 1e-3)
    covered = []
    for seed in range(cases):
        truth = drawn_from_prior(shape, seed)
        inputs = scan(shape, seed=seed, noise=0.02, change=lambda a, _, truth=truth: truth.warp_image(a.cpu()).to(a))
        result = lt.reconstruct(*inputs[:3])
        error = result.deformation.displacement().cpu() - truth.displacement()
        inside = error.abs() < 1.645 * result.sample_deformations().displacement().std(0).cpu()
        covered.append(float(inside[:, inputs[3].cpu() > 0.05].float().mean()))
    assert 0.8 <= np.mean(covered) <= 0.97


@pytest.mark.slow
def test_the_intervals_hold_for_a_twist_that_measured_views_hardly_show(shared_data):
    assert twisted_pin(shared_data)["covered"] > 0.75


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
    monkeypatch.setattr("lddmm_torch.solve.posterior.LINEARIZED_PIXELS", 2000)
    assert float(loud.uncertainty().mean()) == pytest.approx(float(deviation.mean()), rel=0.25)


def test_a_flipped_detector_and_a_reversed_rotation_are_told_apart(scan):
    template, sinogram, projector, _ = scan((64, 64), seed=3)
    geometry = replace(projector.geometry, angles_deg=[-angle for angle in projector.geometry.angles_deg])
    flipped, reverse = (
        next(line.remedy for line in lt.reconstruct(template, *scanned).diagnose() if line.name == "geometry")
        for scanned in [(sinogram.flip(-1), projector), (sinogram, lt.Projector(geometry, (64, 64)))]
    )
    assert (set(flipped), set(reverse)) == ({"flip_columns"}, {"negate_angles"})


def test_a_poor_fit_and_a_missing_minus_sign_are_reported(scan):
    template, sinogram, projector, _ = scan((64, 64))
    drift = torch.linspace(0, 5, len(sinogram), device=sinogram.device)[:, None]
    assert "unexplained" in names(lt.reconstruct(template, sinogram + drift, projector, weight=300))
    assert "negated" in names(lt.reconstruct(template, -sinogram, projector))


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
    assert "unsupported" in names(loose)
    assert "unsupported" not in names(still)


def test_a_diagnosis_keeps_its_name_in_a_batch_and_a_copy(scan):
    template, sinogram, projector, _ = scan()
    (line,) = lt.reconstruct(template, torch.stack([sinogram, -sinogram]), projector, weight=100).diagnose()
    assert isinstance(line, str)
    assert line.name == pickle.loads(pickle.dumps(line)).name == "negated"


def test_a_check_that_cannot_be_made_says_so(scan):
    template, sinogram, projector, _ = scan()
    assert names(lt.reconstruct(template, sinogram, lambda image: projector(image), weight=100)) == {"unchecked"}


@pytest.mark.parametrize("fault", ["shuffled angles", "another object"])
def test_a_series_warns_of_data_that_it_does_not_explain(fault):
    sample, other = (datasets.moving_object("squeeze", 32, 3, 4, seed=seed) for seed in (0, 1))
    template = datasets.random_pair((32, 32))[0] if fault == "another object" else sample.template
    if fault == "shuffled angles":
        sample = replace(sample, angles_deg=np.random.default_rng(0).permuted(other.angles_deg, axis=1))
    assert names(lt.reconstruct_series(template, sample.sinograms, sample.projector())) - {"unchecked"}
