"""Templates whose parts move on their own, against motions that SciPy draws."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import lddmm_torch as lt
from lddmm_torch.deformation import Parts
from lddmm_torch.model.forward import Model
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.single import Motion

SIZE = 48
NORMAL, ALONG = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
PLACES = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
ACROSS, BODY = np.tensordot(NORMAL, PLACES, 1), np.abs(PLACES).max(0) < 0.3 * SIZE
LABELS = np.where(ACROSS > 0, 7, 3)
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((SIZE, SIZE)), 2)
TEMPLATE = ((1 + 0.3 * TEXTURE / TEXTURE.std()) * ndimage.gaussian_filter(1.0 * BODY, 0.7)).astype("f4")
PROJECTOR = lt.Projector(lt.ParallelBeam(np.arange(10) * 18.0, 56), (SIZE, SIZE))


def views_of(jump, seed=1):
    """Each side has moved by half of the `jump`."""
    target = sum(
        ndimage.shift(TEMPLATE, side * jump / 2) * np.clip(0.5 + side * ACROSS - jump @ NORMAL / 2, 0, 1)
        for side in (-1, 1)
    )
    views = PROJECTOR(torch.tensor(target, dtype=torch.float32)).numpy()
    return views + np.random.default_rng(seed).normal(0, 0.005 * views.mean(), views.shape).astype("f4")


def errors(deformation, jump):
    true = np.sign(ACROSS) * jump[:, None, None] / 2
    return np.linalg.norm(deformation.displacement(inverse=True).numpy() - true, axis=0)


@pytest.fixture(scope="module")
def slid():
    return lt.reconstruct(TEMPLATE, views_of(4 * ALONG), PROJECTOR, parts=LABELS)


def test_bodies_that_slide_are_followed_up_to_the_interface(slid):
    assert errors(slid.deformation, 4 * ALONG)[BODY].max() < 0.5
    points = np.argwhere(BODY & (np.abs(ACROSS) > 1))
    moved = slid.deformation.points_to_result(points)
    np.testing.assert_allclose(moved, points + 2 * np.sign(ACROSS[*points.T])[:, None] * ALONG, atol=0.5)
    np.testing.assert_allclose(slid.deformation.points_to_template(moved), points, atol=0.01)
    assert slid.min_jacobian == pytest.approx(1, abs=0.1)
    assert np.abs(slid.strain().numpy()[..., BODY]).max() < 0.02
    assert float(slid.volume_change()[BODY].abs().max()) < 0.02


def test_the_report_has_each_part_and_their_slip_with_error_bars(slid):
    field = slid.measure_strain(samples=8)
    assert field.labels == field.interfaces[0].labels == (3, 7)
    np.testing.assert_allclose(field.value.shift, [-2 * ALONG, 2 * ALONG], atol=0.1)
    again = lt.reconstruct(TEMPLATE, views_of(4 * ALONG, seed=2), PROJECTOR, parts=LABELS).measure_strain(samples=2)
    jumps = [(float(each.value.opening), float(each.value.slip)) for each in (field, again)]
    assert np.mean(jumps, 0) == pytest.approx((0, 4), abs=0.1)
    assert 0 < float(field.deviation.slip) < 0.2
    assert slid.sample_deformations(8).strain().shape == (8, 2, 2, SIZE, SIZE)
    assert slid.uncertainty(8).isfinite().all()


def test_parts_at_rest_show_no_strain_or_slip_beyond_their_error_bars():
    field = lt.reconstruct(TEMPLATE, views_of(np.zeros(2)), PROJECTOR, parts=LABELS).measure_strain(samples=8)
    assert (field.value.strain.abs() < 2 * field.deviation.strain)[..., field.inside].float().mean() > 0.9
    assert field.value.slip < 3 * field.deviation.slip
    assert (field.parts.numpy() == LABELS).all()


def test_a_result_in_parts_is_saved_and_starts_a_solve(slid, tmp_path):
    slid.save(tmp_path / "result.npz")
    loaded = lt.Result.load(tmp_path / "result.npz")
    torch.testing.assert_close(loaded.deformation.warp_image(TEMPLATE), slid.image)
    layout = Layout(
        loaded.deformation.grid, loaded.velocity.shape[-2:], (9, 9), 2, 0.25, 2, parts=loaded.deformation.parts
    )
    space = FlowSpace(layout, lt.Regularizer(), True, slid.image)
    torch.testing.assert_close(space.deformation(space.point_of(loaded.deformation)).velocity, slid.velocity)
    again = lt.reconstruct(TEMPLATE, views_of(4 * ALONG), PROJECTOR, parts=LABELS, initial=loaded, weight=100.0)
    assert errors(again.deformation, 4 * ALONG)[BODY].max() < 0.5
    with pytest.raises(ValueError, match="parts"):
        lt.reconstruct(TEMPLATE, views_of(4 * ALONG), PROJECTOR, initial=loaded)


def test_a_crack_opens_where_it_is_although_its_labels_are_two_pixels_off():
    jump = 3 * NORMAL + 2 * ALONG
    result = lt.reconstruct(TEMPLATE, views_of(jump), PROJECTOR, parts=ACROSS > 2)
    clear = BODY & (np.abs(ACROSS) > 1)
    assert errors(result.deformation, jump)[clear].max() < 0.5
    assert (result.deformation.labels().numpy() == (ACROSS > 0))[clear].all()
    middle = np.abs(PLACES).max(0) < 0.2 * SIZE
    moved, gap = result.deformation.warp_labels(LABELS).numpy(), middle & (np.abs(ACROSS) < 0.7)
    assert not moved[gap].any()
    assert (moved == LABELS)[middle & (np.abs(ACROSS) > 2.5)].all()
    assert float(result.image[gap].mean()) < 0.3 * TEMPLATE[gap].mean()


def test_a_sharp_crack_that_the_rays_run_along_is_not_opened_too_far():
    below = PLACES[0] > 0
    views = PROJECTOR(torch.tensor(TEMPLATE * ~below + np.roll(TEMPLATE * below, 2, 0)))
    views += 0.005 * views.mean() * torch.randn(views.shape, generator=torch.Generator().manual_seed(0))
    result = lt.reconstruct(TEMPLATE, views, PROJECTOR, parts=below)
    assert float(lt.measure_strain(result.deformation, TEMPLATE).value.opening) == pytest.approx(2, abs=0.1)
    assert float(result.image[SIZE // 2].mean()) < 0.1 * TEMPLATE[SIZE // 2].mean()


def test_a_series_and_a_live_scan_follow_a_growing_slip(tmp_path):
    jumps = [step * ALONG for step in (2.5, 4.0)]
    views = np.stack([views_of(jump) for jump in jumps])
    series = lt.reconstruct_series(TEMPLATE, views, PROJECTOR, parts=LABELS)
    series.save(tmp_path / "series.npz")
    live = lt.LiveSeries(TEMPLATE, series, parts=LABELS)
    live.add(views[0], PROJECTOR)
    frames = *lt.Series.load(tmp_path / "series.npz"), live.series()[0]
    for frame, jump in zip(frames, [*jumps, jumps[0]], strict=True):
        assert errors(frame.deformation, jump)[BODY & (np.abs(ACROSS) > 1)].max() < 0.5
    assert float(series[0].measure_strain(samples=4).value.slip) == pytest.approx(2.5, abs=0.1)


@pytest.mark.parametrize(("shape", "pde"), [((12, 10), lt.Transport()), ((6, 8, 7), lt.Continuity(1))])
def test_the_fast_jacobian_of_three_parts_is_that_of_autograd(shape, pde):
    template = torch.rand(2, 2, *shape, dtype=torch.float64)
    parts = Parts(torch.randint(3, shape, dtype=torch.uint8), (0, 1, 2))
    layout = Layout(lt.Grid.of_image(shape), (4,) * len(shape), shape, 2, 0.25, 1, parts=parts)
    space = FlowSpace(layout, lt.Regularizer(), True, template)
    x, steps = 0.02 * torch.randn(2, space.size).double(), torch.randn(2, 2, space.size).double()
    pulls, products = torch.randn(2, 2, 2, *shape).double(), []
    for plain in (False, True):
        image, build = Model(space, Motion(), template, pde, [lt.Identity(shape)], plain=plain).linearize(x)
        products.append((image, build().apply(steps), build().transpose(pulls)))
    torch.testing.assert_close(*products)


@pytest.mark.parametrize("inverse", [False, True])
def test_parts_that_move_alike_are_one_body(slid, inverse):
    velocity, affine = torch.zeros_like(slid.velocity), torch.zeros_like(slid.deformation.affine)
    velocity[:2], affine[:2] = 0.01 * torch.randn_like(velocity[0]), 0.03 * torch.randn_like(affine[0])
    alike = replace(slid.deformation, velocity=velocity, affine=affine)
    for name, arguments in {"warp_image": [TEMPLATE], "warp_labels": [LABELS], "jacobian_determinant": []}.items():
        torch.testing.assert_close(*(getattr(each, name)(*arguments, inverse) for each in (alike, alike.part(7))))


def test_the_air_is_no_part_even_with_a_rim_of_the_bodies():
    labels = LABELS * ndimage.binary_erosion(BODY)
    labels[:2, :2] = 9
    with pytest.warns(UserWarning, match=r"\[9\]"):
        result = lt.reconstruct(TEMPLATE, views_of(4 * ALONG), PROJECTOR, parts=labels, weight=1e4)
    assert result.deformation.parts.labels == (3, 7)
    assert (result.deformation.parts.owners.numpy() == (ACROSS > 0))[BODY & (np.abs(ACROSS) > 2)].all()


def test_one_part_is_a_solve_without_parts():
    with warnings.catch_warnings(action="error"):
        both = [lt.reconstruct(TEMPLATE, views_of(ALONG), PROJECTOR, parts=own, weight=1e3) for own in (None, BODY)]
    torch.testing.assert_close(both[0].image, both[1].image)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS[1:],
        LABELS / 2,
        np.full(BODY.shape, np.nan),
        np.arange(SIZE**2).reshape(BODY.shape) // 5,
        np.indices(BODY.shape)[0] % 2,
        "a.tif",
    ],
    ids=["shape", "fractions", "nan", "hundreds", "stripes", "text"],
)
def test_labels_that_cannot_be_meant_are_refused(labels):
    with pytest.raises(ValueError, match="parts"):
        lt.reconstruct(TEMPLATE, views_of(ALONG), PROJECTOR, parts=labels)
