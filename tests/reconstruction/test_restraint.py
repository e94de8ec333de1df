"""A cone beam's fit that changes the template where no view looks."""

import math

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.benchmark import patients, real_cases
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
    monkeypatch.setattr(restraint, "UNBALANCED", math.inf)
    free = real_cases.solve(narrow_arc)
    scores = [real_cases.psnr(image, narrow_arc) for image in (free.image, narrow_arc.template, restrained.image)]
    assert scores == sorted(scores)
    assert restrained.status is lt.Status.CONVERGED


def test_a_step_that_fits_the_views_worse_is_taken_back(narrow_arc, monkeypatch):
    monkeypatch.setattr(restraint, "AS_WELL", 0)
    tried = real_cases.solve(narrow_arc)
    monkeypatch.setattr(restraint, "UNBALANCED", math.inf)
    free = real_cases.solve(narrow_arc)
    assert tried.history[len(free.history)].weight > free.weight
    assert tried.weight == free.weight
    assert tried.history[-1].objective <= free.history[-1].objective
