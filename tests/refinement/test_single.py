import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.refinement import refine, sizing

SHAPE = (32, 32)


def refined(guide, data, operator, template=None, weights=None, **options):
    grid = lt.Grid.of_image(guide.shape, getattr(operator, "pixel_size", 1.0))
    template, weights = guide if template is None else template, None if weights is None else weights[None]
    return refine(guide[None], template[None], data[None], weights, operator, grid, **options)[0]


def error(image, target):
    return float((image - target).norm() / target.norm())


def with_spot(value):
    def change(template, _):
        changed = template.clone()
        changed[..., 10:16, 14:20] = value
        return changed

    return change


def test_keeps_the_templates_detail_with_few_views_and_nears_the_truth_with_many(scan):
    errors = []
    for views in 4, 48:
        template, data, projector, target = scan(views=views, noise=0.002, change=with_spot(1.5))
        image = refined(template, data, projector)
        errors.append(error(image, target))
        assert image.min() >= 0
    assert errors[0] < 0.3 * error(template, target)
    assert errors[1] < min(errors[0], 0.03)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_noisy_views_do_not_spoil_an_exact_template(scan, seed):
    template, data, projector, _ = scan(views=6, seed=seed, noise=0.3, change=lambda a, _: a)
    assert error(refined(template, data, projector), template) < 0.02


def test_is_as_good_as_tv_when_the_template_is_useless(scan):
    _, data, projector, target = scan(views=12)
    other = scan(seed=5)[0].T.flip(0)
    rival = min(
        error(lt.baselines.tv(data, projector, weight, iterations=300), target) for weight in (1e-5, 1e-4, 1e-3)
    )
    assert error(refined(other, data, projector), target) < 1.1 * rival


def test_falls_back_on_the_template_when_the_deformation_is_wrong(scan):
    template, data, projector, target = scan(views=5, change=lambda template, _: template)
    assert error(refined(template.roll(3, 0), data, projector, template), target) < 0.02


def test_refits_expose_a_template_that_only_imitates_the_data(scan):
    _, data, projector, target = scan(views=5)
    matrix = projector(torch.eye(target.numel(), device=data.device).view(-1, *SHAPE)).flatten(1).T.double()
    clutter = torch.rand_like(target).mul(0.6).flatten().double()

    def imitation(kept):
        rows, values = matrix[kept.flatten() > 0], data.flatten()[kept.flatten() > 0]
        return (clutter + rows.pinverse(1e-3) @ (values - rows @ clutter)).view(SHAPE).float()

    guide, template = imitation(torch.ones_like(data)), clutter.view(SHAPE).float()
    honest = refined(
        guide, data, projector, template, refit=lambda kept: torch.stack([imitation(k)[None] for k in kept])
    )
    assert error(honest, target) < 0.8 * error(refined(guide, data, projector, template), target)


def test_is_negative_where_the_data_need_it(scan):
    template, data, projector, _ = scan(views=16, change=with_spot(-1.0))
    assert refined(template, data, projector)[11:15, 15:19].mean() == pytest.approx(-1, abs=0.1)


def test_finds_holes_from_a_narrow_arc_whatever_the_fitted_scale():
    y, x = torch.meshgrid(*[torch.arange(40.0) - 19.5] * 2, indexing="ij")
    disc = (17.5 - y.hypot(x)).clamp(0, 1)
    target = disc * ((y - 6).hypot(x) - 5).clamp(0, 1) * ((y + 6).hypot(x - 3) - 5).clamp(0, 1)
    projector = lt.Projector(lt.ParallelBeam(np.linspace(-30, 30, 21), 48), disc.shape)
    assert error(refined(0.8 * disc, projector(target), projector), target) < 0.12


def test_draws_no_holes_around_material_that_was_gained_on_a_narrow_arc():
    y, x = torch.meshgrid(*[torch.arange(40.0) - 19.5] * 2, indexing="ij")
    disc = (17.5 - y.hypot(x)).clamp(0, 1)
    stains = torch.exp(-((y - 6) ** 2 + (x + 4) ** 2) / 30) + torch.exp(-((y + 7) ** 2 + (x - 5) ** 2) / 12)
    target = disc * (1 + 0.6 * stains)
    projector = lt.Projector(lt.ParallelBeam(np.linspace(-20, 20, 8), 48), disc.shape)
    data = projector(target)
    data += 0.01 * data.std() * torch.randn_like(data)
    assert error(refined(disc, data, projector), target) < 0.7 * error(disc, target)


def test_a_truncated_cone_beam_leaves_what_it_cannot_see():
    template = torch.tensor(lt.datasets.random_pair((12, 16, 16), seed=1)[0])
    target = template.clone()
    target[5:7, 6:10, 6:10] += 0.5
    projector = lt.Projector(lt.ConeBeam(np.arange(8) * 24, (10, 14), 80, 40, 1.5), target.shape, (2, 1, 1))
    image = refined(template, projector(target), projector)
    assert error(image, target) < 0.3 * error(template, target)
    assert (image - template)[[0, 1, -2, -1]].abs().max() < 0.03


def test_ignores_masked_rays_and_the_unit_of_intensity(scan):
    template, data, projector, _ = scan(shape=(20, 20), views=4, change=with_spot(1.5))
    weights = torch.ones_like(data)
    weights[1], weights[2, 10:14] = 0, 0
    image = refined(template, data, projector, weights=weights)
    tiny = 2.0**-20
    other = refined(tiny * template, tiny * data.where(weights > 0, 50), projector, weights=weights / tiny)
    torch.testing.assert_close(other / tiny, image, atol=1e-3, rtol=0)


@pytest.mark.parametrize("operator", [lt.Identity(), lambda image: (image + 0.3 * image**2).flatten()])
def test_takes_any_differentiable_operator_and_channels(operator, scan):
    template, _, _, target = scan(shape=(24, 24), change=with_spot(1.5))
    guides, targets = torch.stack([template, 2 * template]), torch.stack([target, 2 * template])
    data = torch.stack([operator(each) for each in targets])
    with torch.inference_mode():
        images = refine(
            guides, guides, data + 0.02 * torch.randn_like(data), None, operator, lt.Grid.of_image((24, 24))
        )
    assert error(images[0], target) < 0.15 * error(template, target)
    assert error(images[1], targets[1]) < 0.01


@pytest.mark.parametrize("views", [1, 3])
def test_leaves_a_template_that_fits_exactly(views, scan):
    template, _, projector, _ = scan(shape=(16, 16), views=views)
    assert error(refined(template, projector(template), projector), template) < 2e-3


def test_the_template_stays_where_no_ray_passes():
    template = torch.tensor(lt.datasets.random_pair((8, 12, 12), seed=1)[0], dtype=torch.float64) + 0.3
    projector, emptied = lt.Projector(lt.ParallelBeam([0, 60, 120], (4, 18)), template.shape), template.clone()
    emptied[0] = 0
    assert error(refined(emptied, projector(template), projector, template), template) < 0.01


def test_finds_a_turn_that_the_deformation_missed(scan):
    template, _, projector, _ = scan(views=4)
    turn = torch.tensor([[[0.995, -0.1, 0.02], [0.1, 0.995, 0]]], device=template.device)
    grid = torch.nn.functional.affine_grid(turn, (1, 1, *SHAPE), False)
    target = torch.nn.functional.grid_sample(template[None, None], grid, "bicubic", align_corners=False)[0, 0]
    assert error(refined(template, projector(target), projector), target) < 0.15 * error(template, target)


def test_a_large_image_changes_on_a_coarser_grid_and_keeps_its_detail(scan, monkeypatch):
    monkeypatch.setattr(sizing, "ALWAYS_WHOLE", 1000)
    monkeypatch.setattr(sizing, "COARSE_VOXELS", 24**2)
    template, data, projector, target = scan(shape=(48, 48), views=4, change=lambda t, _: t + with_spot(1.0)(0 * t, _))
    assert sizing.working_shape(projector) == (24, 24)
    assert error(refined(template, data, projector), target) < 0.5 * error(template, target)
    assert sizing.working_shape(scan(shape=(48, 48), views=8)[2]) == (48, 48)
