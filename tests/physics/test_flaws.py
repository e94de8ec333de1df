"""The search for flaws, given the right prediction."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from benchmark.patients import Scanner
from lddmm_torch.datasets import thorax
from lddmm_torch.deformation import Transport
from lddmm_torch.model.corrections import Physics
from lddmm_torch.model.cut_ends import Face, continue_past
from lddmm_torch.physics.response import SCATTER_MODES, Response


@pytest.fixture(scope="module")
def patient():
    """A thorax, and a projector whose panel is wide enough to see past it."""
    case = thorax.thorax_case(32, np.zeros(1))
    geometry = lt.ConeBeam(np.arange(8) * 22.5, (16, 40), 1000, 500, 15.0)
    return torch.from_numpy(case.template), lt.Projector(geometry, case.template.shape, case.pixel_size)


def examine(template, views, projector, corrections=None, weights=None):
    weights = None if weights is None else weights[None, None]
    physics = Physics(corrections or lt.Corrections(), template[None, None], views[None, None], weights, projector)
    for _ in range(2):  # the first is taken for a start that nothing has been fitted to
        physics.update(projector(template)[None, None], None)
    return physics, {finding.name: finding.size for finding in physics.findings()[0]}


def error_left(physics, truth):
    """Apart from a common factor, which a solve ignores."""
    found, truth = (views * physics.weights.sqrt() for views in (physics.data, truth))
    return float((found - truth * (found * truth).sum() / truth.square().sum()).square().mean().sqrt())


def with_couch(template):
    couch = torch.zeros_like(template)
    couch[:, 28, 5:27] = thorax.WATER / 2
    return template + couch


def test_the_inverse_undoes_the_response_and_gives_its_slope():
    scatter = torch.zeros(3, len(SCATTER_MODES), dtype=torch.float64)
    scatter[:, 0], scatter[:, 1] = -5, 0.3
    response = Response(torch.tensor(0.03), torch.tensor([0.1, 0, -0.2]), scatter)
    integrals = (6 * torch.rand(3, 4, 5, dtype=torch.float64)).requires_grad_()
    data = response(integrals)
    found, slopes = response.invert(data)
    torch.testing.assert_close(found, integrals)
    torch.testing.assert_close(slopes, torch.autograd.grad(data.sum(), integrals)[0])


def test_a_ray_that_holds_nothing_but_scatter_stays_finite_and_loses_its_weight():
    scatter = torch.zeros(1, len(SCATTER_MODES))
    scatter[:, 0] = -3
    integrals, slopes = Response(torch.tensor(0.1), torch.zeros(1), scatter).invert(torch.full((1, 2, 2), 200.0))
    assert integrals.isfinite().all()
    assert slopes.max() < 0.05


def test_clean_data_are_left_as_they_are(patient):
    template, projector = patient
    views = Scanner().measure(projector(template))
    physics, found = examine(template, views, projector)
    assert found == {}
    assert physics.weights is None
    assert physics.data.data_ptr() == views.data_ptr()


@pytest.mark.parametrize(
    ("name", "scanner", "low", "high"),
    [
        ("scatter", Scanner(scatter=0.2), 0.17, 0.23),
        ("scatter", Scanner(scatter=0.6), 0.5, 0.7),
        ("exposure", Scanner(exposure=0.2), 0.1, 0.3),
        ("hardening", Scanner(hardening=0.2), 0.09, 0.14),  # log cosh(0.2 · 7) / 7 is 0.11
    ],
)
def test_a_flaw_is_found_alone_and_taken_out_unless_it_is_switched_off(patient, name, scanner, low, high):
    template, projector = patient
    truth = projector(template)
    views = scanner.measure(truth)
    physics, found = examine(template, views, projector)
    assert list(found) == [name]
    assert low < found[name] < high
    assert error_left(physics, truth) < (views - truth).square().mean().sqrt() / 4
    assert name not in examine(template, views, projector, lt.Corrections(**{name: False}))[1]


def test_a_wrong_open_beam_is_no_couch(patient):
    template, projector = patient
    found = examine(template, Scanner().measure(projector(template)) + 0.3, projector)[1]
    assert found == {"exposure": pytest.approx(0.3, abs=0.01)}


def test_a_couch_is_found_and_taken_out(patient):
    template, projector = patient
    truth, views = projector(template), projector(with_couch(template))
    physics, found = examine(template, views, projector)
    # Few views let a couch stand in for some of the body's scale, so its size is rough.
    assert found == {"couch": pytest.approx(float((views - truth).mean()), rel=0.5)}
    assert error_left(physics, truth) < (views - truth).square().mean().sqrt() / 2
    assert "couch" not in examine(template, views, projector, lt.Corrections(couch=False))[1]
    assert examine(with_couch(template), views, projector)[1] == {}


@pytest.mark.parametrize("upside_down", [False, True])
def test_rays_past_the_cut_ends_lose_their_weight(patient, upside_down):
    template, projector = patient
    if upside_down:
        vectors = np.array(projector.geometry.to_vectors().vectors) * ([1] * 9 + [-1] * 3)
        projector = projector._with(geometry=lt.VectorBeam(vectors, (16, 40)), isocenter=(15, 10, -20))
    views, short, cut = projector(template), template[5:-5], projector._padded((-5, 0, 0), (-5, 0, 0))
    physics, found = examine(short, views, cut)
    missing = views - cut(short)
    assert found["cut_ends"] == pytest.approx(float((missing > 0.07).float().mean()), abs=0.08)
    assert (physics.weights * missing).abs().max() < 0.05
    assert physics.weights[0, 0].amax(1).min() > 0.9  # each column keeps some rays
    assert examine(short, views, cut, lt.Corrections.only())[0].weights is None
    # An object that really ends there keeps its rays.
    ending, found = examine(short, cut(short), cut)
    assert "cut_ends" not in found
    assert ending.weights is None or upside_down  # there, one end is barely in view, and is taken to go on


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
    views, weights = Scanner(scatter=0.2).measure(projector(template)), torch.ones(projector.sinogram_shape)
    weights[2], weights[:, :, 17:20] = 0, 0
    physics, found = examine(template, views * weights, projector, weights=weights)
    assert found == {"scatter": pytest.approx(0.2, rel=0.15)}
    assert physics.data.isfinite().all()
    assert not physics.weights[0, 0, 2].any()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_data_in_another_unit_have_an_exposure_and_nothing_else(patient, unit):
    template, projector = patient
    views = Scanner(exposure=0.1).measure(projector(template))
    found, scaled = (examine(template, views * factor, projector)[1] for factor in (1, unit))
    assert scaled == pytest.approx({"exposure": unit * found["exposure"]}, rel=0.01)
    assert set(examine(template, unit * Scanner(0.2, 0.2).measure(projector(template)), projector)[1]) <= {
        "exposure",
        "couch",
    }


def test_each_item_has_its_own_flaws(patient):
    template, projector = patient
    truth = projector(template)
    views = torch.stack([Scanner().measure(truth), Scanner(scatter=0.2).measure(truth)])[:, None]
    physics = Physics(lt.Corrections(), template.expand(2, 1, -1, -1, -1), views, None, projector)
    physics.update(truth.expand_as(views), None)
    assert physics.update(truth.expand_as(views), None)
    assert [[finding.name for finding in own] for own in physics.findings()] == [[], ["scatter"]]
    assert torch.equal(physics.data[0], views[0])


def test_a_switch_must_be_true_or_false():
    with pytest.raises(ValueError, match="scatter must be True or False"):
        lt.Corrections(scatter="auto")
