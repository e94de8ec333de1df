"""Whether a cone beam's errors are taken for white noise."""

import numpy as np
import pytest

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.benchmark import patients, real_cases
from lddmm_torch.benchmark.patients import Scene
from lddmm_torch.datasets import thorax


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
