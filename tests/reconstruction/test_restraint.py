"""A fit that changes the template where no view looks."""

import math

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch import io
from benchmark import patients, real_cases
from lddmm_torch.datasets import thorax
from lddmm_torch.reconstruction import restraint
from lddmm_torch.separable import resize


@pytest.fixture(scope="module")
def narrow_arc():
    """The views show detail that the coarse template lacks, and all show the same."""
    patient, geometry = patients._drawn(48), thorax.scanner(4.0 * np.arange(8), 32)
    views = patients.Scanner().measure(patients._integrals(patient, geometry, patients.Scene(views=8)))
    shape = [size // 2 for size in patient.volumes.shape[1:]]
    template, target = resize(torch.from_numpy(patient.volumes), shape).numpy()
    voxel_size = patient.voxel_size * np.divide(patient.volumes.shape[1:], shape)
    return io.Case(template, views.numpy(), geometry, tuple(voxel_size.tolist()), target)


def test_a_narrow_arc_does_not_bend_the_template_along_its_rays(narrow_arc, monkeypatch):
    restrained = real_cases.solve(narrow_arc)
    monkeypatch.setattr(restraint, "WEAK", math.inf)
    free = real_cases.solve(narrow_arc)
    scores = [real_cases.psnr(image, narrow_arc) for image in (free.image, narrow_arc.template, restrained.image)]
    assert scores == sorted(scores)
    assert restrained.status is lt.Status.CONVERGED


def test_only_a_weak_fit_is_anchored_and_a_batch_changes_nothing(scan):
    template, moved, projector, _ = scan((48, 48))
    unmoved = scan((48, 48), noise=0.1, change=lambda a, _: a)[1]
    both = lt.reconstruct(template, torch.stack([moved, unmoved]), projector)
    alone = [lt.reconstruct(template, views, projector) for views in (moved, unmoved)]
    assert [result._solution.stages[0].anchor > 0 for result in alone] == [False, True]
    torch.testing.assert_close(both.image, torch.stack([result.image for result in alone]), rtol=0, atol=0.02)


def test_gradients_pass_the_anchor(scan):
    template, sinogram, projector, target = scan(noise=0.2, change=lambda a, b: a.lerp(b, 0.3))
    result = lt.reconstruct(template.requires_grad_(), sinogram.requires_grad_(), projector)
    (result.image - target).square().sum().backward()
    assert result._solution.stages[0].anchor > 0
    assert all(0 < array.grad.norm() < torch.inf for array in (template, sinogram))


@pytest.mark.parametrize("states", [(7, 4), (1, 9)])
def test_a_coarse_breathing_lung_is_no_worse_than_its_template(shared_data, states):
    case = real_cases.patient(shared_data, patients.Scene(states=states, views=5), 0.5)[0]
    assert real_cases.psnr(real_cases.solve(case).image, case) > real_cases.psnr(case.template, case)
