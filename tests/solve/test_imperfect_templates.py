"""Default solves where the template is imperfect or the views are blind."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import lddmm_torch as lt
from lddmm_torch.solve.discretization import MOST_VOXELS, solved_shape


def names(result):
    return {finding.name for finding in result.findings}


def stained(image, seed=0, width=4, depth=0.25):
    """A smooth change of intensity that is no function of the intensity."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(image.shape), width)
    return image * (1 + depth * image.new_tensor(field / field.std()))


def test_clean_data_find_nothing(scan):
    assert lt.reconstruct(*scan((48, 48), noise=0.02)[:3]).findings == ()


def test_a_stain_is_not_imitated_by_motion(scan, gain):
    template, sinogram, projector, target = scan((64, 64), 3, change=lambda a, _: stained(a))
    result, soft = (lt.reconstruct(template, sinogram, projector, weight=w) for w in ("auto", 3))
    assert result.deformation.displacement().norm(dim=0)[template > 0.1].mean() < 0.5
    assert gain(result.intensity_scale * result.image, soft.intensity_scale * soft.image, target) > 1


def test_another_contrast_is_mapped_and_the_motion_still_found(scan, gain):
    moved = scan((64, 64))[3]
    template, sinogram, projector, _ = scan((64, 64), 12, change=lambda _, b: b * (1.3 - b))
    result = lt.reconstruct(template, sinogram, projector)
    without = lt.reconstruct(template, sinogram, projector, corrections=lt.Corrections.only())
    assert "intensity" in names(result)
    assert gain(result.image, without.image, moved) > 5
    torch.testing.assert_close(result.deformation.warp_image(template), result.image)


def test_a_given_weight_is_the_papers_model_unless_corrections_are_asked_for(scan):
    inputs = scan(views=9, change=lambda _, b: b * (1.3 - b))[:3]
    asked = lt.reconstruct(*inputs, weight=200, corrections=lt.Corrections.only("intensity"))
    assert (asked.weight, "intensity" in names(asked)) == (200, True)
    assert lt.reconstruct(*inputs, weight=200).findings == ()
    with pytest.raises(ValueError, match="Corrections"):
        lt.reconstruct(*inputs, corrections="all")


def test_what_a_narrow_arc_cannot_see_stays_still(scan):
    template, sinogram, projector, _ = scan((48, 48), 3, span=12, noise=0.02, change=lambda a, _: a)
    along_the_rays = lt.reconstruct(template, sinogram, projector).deformation.displacement()[0]
    assert along_the_rays[template > 0.1].abs().max() < 0.5


@pytest.mark.parametrize(("views", "span"), [(4, 45), (3, 180)])
def test_flaws_that_a_motion_can_absorb_whole_do_not_move_the_template(views, span, scan, gain):
    inputs = scan((48, 48), views, seed=2, span=span, change=lambda a, _: stained(a, width=1.5, depth=0.1))
    result = lt.reconstruct(*inputs[:3])
    assert gain(result.image, inputs[0], inputs[3]) > -0.5


def test_gradients_pass_a_noise_model_and_an_intensity_map(scan):
    template, sinogram, projector, target = scan(views=9, change=lambda _, b: b * (1.3 - b))
    result = lt.reconstruct(template.requires_grad_(), sinogram.requires_grad_(), projector)
    (result.image - target).square().sum().backward()
    assert "intensity" in names(result)
    assert all(0 < array.grad.norm() < torch.inf for array in (template, sinogram))


def test_a_large_volume_is_solved_no_finer_than_its_detector():
    clinical = lt.Grid.of_image((150, 512, 512), (2.5, 1, 1))
    assert 0.8 * MOST_VOXELS < np.prod(solved_shape(clinical, 0)) <= MOST_VOXELS
    assert solved_shape(clinical, 4 / 512) == (94, 128, 128)
    assert solved_shape(lt.Grid.of_image((64, 64, 64)), 0.1) == (64, 64, 64)


def test_a_volume_solved_on_a_coarser_grid_comes_back_on_its_own(scan, gain, monkeypatch):
    for module in ("solve.discretization", "report.finish"):
        monkeypatch.setattr(f"lddmm_torch.{module}.SMALL_VOLUME", 1000)
    monkeypatch.setattr("lddmm_torch.solve.discretization.MOST_VOXELS", 16**3)
    template, sinogram, projector, target = scan((24, 24, 24))
    result = lt.reconstruct(template, sinogram, projector, weight=300)
    assert result.history[-1].shape == (16, 16, 16)
    assert gain(result.image, template, target) > 6
    torch.testing.assert_close(result.deformation.warp_image(template), result.image, rtol=0, atol=1e-4)
    assert result.uncertainty(2).shape == result.sample_deformations(2).grid.shape == template.shape


@pytest.mark.parametrize("masked", [False, True])
def test_coarse_levels_fit_a_still_texture_as_well_as_its_noise_allows(masked):
    template = torch.rand(128, 128) * torch.from_numpy(np.hypot(*np.indices((128, 128)) - 63.5) < 50)
    projector = lt.Projector(lt.ParallelBeam(np.arange(6) * 30.0, 192), (128, 128))
    clean = projector(template)
    views, weights = clean + 1e-3 * clean.std() * torch.randn_like(clean), torch.ones_like(clean)
    weights[:, 40:70] = not masked
    result = lt.reconstruct(template, views, projector, data_weights=weights)
    assert max(step.misfit for step in result.history) < 1.5 * (views - clean).norm() / views.norm()
    assert result.deformation.displacement().abs().max() < 0.05
