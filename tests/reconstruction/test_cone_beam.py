"""The noise model of a cone beam."""

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch import io
from benchmark import patients, real_cases
from benchmark.patients import Scene
from lddmm_torch.datasets import thorax
from lddmm_torch.model.noise import Bands, Whitening, kept_share
from lddmm_torch.reconstruction import restraint
from lddmm_torch.model.task import Task


def errors_are_smooth(result):
    return "noise" in [finding.name for finding in result.findings]


def test_noisy_views_of_an_exact_template_have_white_errors():
    patient, geometry = patients._drawn(32), thorax.scanner(22.5 * np.arange(8), 32)
    voxel_size = tuple(patient.voxel_size.tolist())
    template = patient.volumes[0]
    views = lt.Projector(geometry, template.shape, voxel_size)(template).numpy()
    views = views + 0.05 * views.std() * np.random.default_rng(0).standard_normal(views.shape, "f4")
    assert not errors_are_smooth(real_cases.solve(io.Case(template, views, geometry, voxel_size)))


@pytest.mark.parametrize("scene", [Scene(states=(1, 9), views=8, arc=30), Scene(states=(2, 9), views=7, arc=45)])
def test_a_narrow_arc_does_not_pass_a_coarse_templates_errors_off_as_white(shared_data, scene):
    """So few directions let the fit absorb the broadest errors. Under white noise the landmarks get worse."""
    case, (before, after) = real_cases.patient(shared_data, scene, 0.5)
    result = real_cases.solve(case)
    moved = result.deformation.points_to_result(before).numpy()
    still, fitted = (np.linalg.norm((points - after) * case.pixel_size, axis=1).mean() for points in (before, moved))
    assert errors_are_smooth(result)
    assert fitted < still


def test_detail_finer_than_the_voxels_is_not_imitated(shared_data, monkeypatch):
    case, _ = real_cases.patient(shared_data, Scene(states=(0, 7), views=5, arc=60), 0.5)
    monkeypatch.setattr(restraint, "WEAK", np.inf)  # the anchor would hide the imitation
    faded = real_cases.solve(case)
    monkeypatch.setattr(Task, "pixels_across_detector", np.inf)
    sharp = real_cases.solve(case)
    assert real_cases.psnr(faded.image, case) > real_cases.psnr(sharp.image, case) + 1


@pytest.mark.parametrize(("bins", "spacing"), [((20, 60), (2.0, 1.0)), ((15, 30), (4.0, 1.0)), ((60, 60), (1.0, 1.0))])
def test_the_panel_is_measured_in_voxels_at_the_isocenter(bins, spacing):
    """Its longest side is 60 long and magnified 1.5 times, and a voxel has the volume of a cube of side 2."""
    projector = lt.Projector(lt.ConeBeam([0, 60, 120], bins, 200, 100, spacing), (8, 16, 16), (8.0, 1.0, 1.0))
    template = torch.rand(8, 16, 16, generator=torch.Generator().manual_seed(0))
    result = lt.reconstruct(template, projector(template), projector, weight=1e4)
    assert result._solution.task.pixels_across_detector == pytest.approx(20)


def test_faded_noise_keeps_its_variance_for_each_measurement_that_counts():
    noise = torch.randn(1, 50, 40, 40, generator=torch.Generator().manual_seed(0))
    bands, gains = Bands((40, 40), (1.0, 1.0), noise), (1.0,) * 7 + (0.5, 0.3, 0.1)
    variance = float(Whitening(bands, [gains])(noise).square().mean())
    assert variance < 0.2
    assert variance / kept_share(bands, gains) == pytest.approx(1, abs=0.05)
    assert kept_share(bands, gains[::-1]) == kept_share(bands, ()) == 1
