"""The scanner's flaws, on a thorax that has not moved."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from benchmark.patients import Scanner
from lddmm_torch.datasets import thorax
from lddmm_torch.deformation import Transport
from lddmm_torch.model.cut_ends import Face, continue_past
from lddmm_torch.model.task import Task
from lddmm_torch.solve.corrector import Corrector


@pytest.fixture(scope="module")
def patient():
    """A thorax, and a projector whose panel is wide enough to see past it."""
    case = thorax.thorax_case(32, np.zeros(1))
    geometry = lt.ConeBeam(np.arange(8) * 22.5, (16, 40), 1000, 500, 15.0)
    return torch.from_numpy(case.template), lt.Projector(geometry, case.template.shape, case.pixel_size)


def examine(template, views, projector, **options):
    """The mean motion within the body in voxels, and the findings' sizes."""
    result = lt.reconstruct(template, views, projector, discretization=lt.Discretization(8, levels=1), **options)
    motion = result.deformation.displacement().norm(dim=0)[template > thorax.WATER / 10].mean()
    return float(motion), {finding.name: finding.size for finding in result.findings}


def corrector(template, views, projector):
    grid = lt.Grid.of_image(template.shape, projector.pixel_size)
    arrays = template[None, None], views[None, None], None
    return Corrector(Task(*arrays, projector, grid, Transport(), corrections=lt.Corrections.only("cut_ends")))


def with_couch(template):
    couch = torch.zeros_like(template)
    couch[:, 28, 5:27] = thorax.WATER / 2
    return template + couch


def test_clean_data_have_no_flaws(patient):
    template, projector = patient
    assert examine(template, Scanner().measure(projector(template)), projector)[1] == {}


@pytest.mark.parametrize(
    ("name", "scanner"),
    [("scatter", Scanner(scatter=0.6)), ("exposure", Scanner(exposure=0.2)), ("hardening", Scanner(hardening=0.2))],
)
def test_a_flaw_is_named_and_not_taken_for_motion(patient, name, scanner):
    template, projector = patient
    views = scanner.measure(projector(template))
    motion, found = examine(template, views, projector)
    assert name in found
    assert motion < 0.1


def test_a_switch_leaves_its_flaw_out(patient):
    template, projector = patient
    views, options = Scanner(scatter=0.6, exposure=0.2).measure(projector(template)), {"weight": 1e5}
    assert examine(template, views, projector, corrections=lt.Corrections.only("exposure"), **options)[1].keys() == {
        "exposure"
    }


def test_a_wrong_open_beam_is_an_exposure(patient):
    template, projector = patient
    found = examine(template, Scanner().measure(projector(template)) + 0.3, projector)[1]
    assert found["exposure"] == pytest.approx(0.3, abs=0.05)


def test_a_couch_is_named_and_not_taken_for_motion(patient):
    template, projector = patient
    motion, found = examine(template, Scanner().measure(projector(with_couch(template))), projector)
    assert "couch" in found
    assert motion < 0.1


@pytest.mark.parametrize("upside_down", [False, True])
def test_rays_past_the_cut_ends_lose_their_weight(patient, upside_down):
    template, projector = patient
    if upside_down:
        vectors = np.array(projector.geometry.to_vectors().vectors) * ([1] * 9 + [-1] * 3)
        projector = projector._with(geometry=lt.VectorBeam(vectors, (16, 40)), isocenter=(15, 10, -20))
    views, short, cut = projector(template), template[5:-5], projector._padded((-5, 0, 0), (-5, 0, 0))
    found, missing = corrector(short, views, cut), views - cut(short)
    assert found.cut_ends[0].share_leaving() == pytest.approx(float((missing > 0.07).float().mean()), abs=0.08)
    assert (found.task.weights * missing).abs().max() < 0.05
    assert found.task.weights[0, 0].amax(1).min() > 0.9  # each column keeps some rays
    # An object that really ends there keeps its rays. Upside down, one end is barely in view, and is taken to go on.
    assert corrector(short, cut(short), cut).task.weights is None or upside_down


@pytest.mark.parametrize("interpolation", ["cubic", "linear"])
def test_an_even_template_stays_even_past_its_open_faces(interpolation):
    template = torch.ones(2, 14, 16, requires_grad=True)
    positions = torch.stack(torch.meshgrid(torch.linspace(-3, 16, 14), torch.linspace(6, 18.3, 16), indexing="ij"))
    warped = Transport(interpolation)(template, positions).clone()
    continue_past([Face(0, 0), Face(0, 1), Face(1, 1)], warped, template, positions, interpolation)
    torch.testing.assert_close(warped, template, atol=0.08, rtol=0)  # the spline still rings in the corners
    torch.testing.assert_close(warped[..., :5], template[..., :5], atol=2e-3, rtol=0)
    assert float(torch.autograd.grad(warped.sum(), template)[0].sum()) == pytest.approx(float(warped.detach().sum()))


def test_a_narrow_panel_is_reported(patient):
    template, projector = patient
    half_fan = projector._with(geometry=replace(projector.geometry, detector_offset=280.0))
    assert examine(template, half_fan(template), half_fan)[1] == {"truncation": 1.0}


def test_masked_rays_do_not_count(patient):
    template, projector = patient
    views, weights = Scanner(scatter=0.6).measure(projector(template)), torch.ones(projector.sinogram_shape)
    weights[2], weights[:, :, 17:20] = 0, 0
    motion, found = examine(template, views * weights, projector, data_weights=weights)
    assert "scatter" in found
    assert motion < 0.1


def test_scatter_is_found_in_any_unit(patient):
    template, projector = patient
    motion, found = examine(template, 1e3 * Scanner(scatter=0.6).measure(projector(template)), projector)
    assert "scatter" in found
    assert motion < 0.1


def test_a_switch_must_be_true_or_false():
    with pytest.raises(ValueError, match="scatter must be True or False"):
        lt.Corrections(scatter="auto")
