"""Whole solves on flawed data."""

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from benchmark import patients
from lddmm_torch.tomography import corrected_vectors

GEOMETRY = lt.Corrections(geometry=True)
PHYSICS = lt.Corrections.only("scatter", "exposure", "hardening", "couch", "cut_ends")


def error(result, target):
    return float((result.image - target).norm() / target.norm())


def names(findings):
    return [finding.name for finding in findings]


def flawed(sinogram):
    """In the unit of -log(I / I₀)."""
    integrals = 5 * sinogram / sinogram.max()
    exposures = 0.15 * torch.tensor([1.0, -1, 0, 2, -2, 1, 0, -1], device=sinogram.device)[:, None]
    return integrals - 0.04 * integrals.square() + exposures


def test_ideal_data_give_the_same_result(scan):
    template, sinogram, projector, _ = scan((48, 48))
    plain, checked = (
        lt.reconstruct(template, sinogram, projector, weight=50.0, corrections=c) for c in (None, PHYSICS)
    )
    assert checked.findings == ()
    assert (checked.image - plain.image).norm() < 0.01 * plain.image.norm()


def test_exposure_and_hardening_are_not_taken_for_motion(scan):
    template, sinogram, projector, target = scan((128, 128))
    ideal, result = (lt.reconstruct(template, views, projector) for views in (sinogram, flawed(sinogram)))
    assert {"exposure", "hardening"} <= set(names(result.findings))
    assert error(result, target) < 1.3 * error(ideal, target)


def test_gradients_reach_the_measured_data(scan):
    template, sinogram, projector, target = scan((32, 32))
    views = flawed(sinogram).requires_grad_()
    result = lt.reconstruct(template, views, projector, weight=300.0, corrections=PHYSICS)
    loss = (result.image - target).square().sum()
    (gradient,) = torch.autograd.grad(loss, views)
    assert result.findings
    stepped = views.detach() - 0.1 * loss.detach() * gradient / gradient.square().sum()
    again = lt.reconstruct(template, stepped, projector, weight=300.0, corrections=PHYSICS)
    assert (again.image - target).square().sum() < loss


def test_a_patient_is_tracked_through_all_flaws():
    (row,) = patients.track_patients(quick=True, data=None)
    assert row["after_mm"] < 0.6 * row["before_mm"]  # with voxels of 13 mm
    assert row["least_jacobian"] > 0
    assert "cut_ends" in row["findings"]


@pytest.mark.parametrize("large", [False, True])
def test_tissue_that_moves_in_through_a_cut_end_is_not_air(scan, monkeypatch, large):
    if large:
        monkeypatch.setattr("lddmm_torch.report.finish.SMALL_VOLUME", 0)
    body = scan((16, 16))[0].repeat(48, 1, 1)
    body[17:31] += scan((14, 16, 16))[0]
    geometry = lt.ConeBeam(np.arange(6) * 30.0, (48, 24), 200, 100, 1.5)
    views, template, target = lt.Projector(geometry, body.shape)(body.roll(2, 0)), body[8:-8], body[6:-10]
    projector, corrections = lt.Projector(geometry, template.shape), lt.Corrections.only("cut_ends")
    result = lt.reconstruct(template, views, projector, weight=1e3, corrections=corrections)
    faded = result.deformation.warp_image(template)
    assert faded[0].sum() < 0.5 * target[0].sum()
    assert float(result.image[0].sum() / target[0].sum()) == pytest.approx(1, abs=0.05)
    torch.testing.assert_close(result.image[8:-8], faded[8:-8], atol=1e-4, rtol=0)


def test_the_geometry_is_recovered():
    (row,) = patients.refine_geometry(quick=True)
    assert row["refined"] > row["true"] - 0.5 > row["nominal"] + 8


def test_errors_that_are_absent_are_not_fitted(scan):
    template, sinogram, projector, _ = scan((48, 48))
    result = lt.reconstruct(template, sinogram, projector, corrections=lt.Corrections.only("geometry"))
    torch.testing.assert_close(
        result.geometry_vectors, corrected_vectors(projector.geometry).to(template), atol=0.1, rtol=0
    )


def test_each_item_gets_its_own_geometry(scan):
    template, sinogram, projector, target = scan((48, 48), span=360)
    off_center = corrected_vectors(projector.geometry, shift=2.5).to(template)
    views = torch.stack([sinogram, projector(target, off_center)])
    result = lt.reconstruct(template, views, projector, corrections=GEOMETRY)
    truths = torch.stack([corrected_vectors(projector.geometry).to(template), off_center])
    torch.testing.assert_close(result.geometry_vectors, truths, atol=0.15, rtol=0)
    assert result[1].findings[0].size == pytest.approx(2.5, abs=0.1)
    assert error(result[1], target) < 1.3 * error(result[0], target)


def test_a_tilted_panel_is_found(scan):
    template = scan((20, 20, 20))[0]
    geometry = lt.ConeBeam(np.arange(8) * 43.0, (26, 30), 100, 50, 1.5)
    projector = lt.Projector(geometry, template.shape)
    views = projector(template, corrected_vectors(geometry, tilt_deg=(2.0, 0, 0)).to(template))
    steps = lt.reconstruct(template, views, projector, weight=1e3, corrections=GEOMETRY).geometry_vectors[:, 6:9]
    assert float((steps[:, 2] / steps.norm(dim=1)).asin().rad2deg().mean()) == pytest.approx(2, abs=0.3)


def test_the_geometry_of_another_operator_cannot_be_refined(scan):
    template, *_, target = scan()
    with pytest.raises(ValueError, match="needs a Projector"):
        lt.reconstruct(template, target, lt.Identity(), corrections=GEOMETRY)
