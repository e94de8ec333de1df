import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import lddmm_torch as lt


@pytest.fixture(params=[((40, 50), (1.0, 0.6)), ((20, 24, 22), (1.2, 1.0, 1.0))])
def deformation(request, device):
    shape, pixel_size = request.param
    ndim = len(shape)
    velocity = ndimage.gaussian_filter(torch.randn(2, ndim, *[12] * ndim).double(), (0, 0, *[2] * ndim))
    velocity = torch.tensor(velocity * (0.03 / velocity.std()), device=device)
    affine = 0.04 * torch.randn(ndim, ndim + 1, dtype=torch.float64, device=device)
    return lt.Deformation(lt.Grid.of_image(shape, pixel_size), velocity, affine, 0.25, 4, (16,) * ndim)


def blob(deformation, center):
    indices = np.indices(deformation.grid.shape)
    return np.exp(-((indices.T - center) ** 2).sum(-1).T / 6)


def test_points_go_where_the_image_goes_and_come_back(deformation):
    center = np.array(deformation.grid.shape) / 2 + 1
    moved = deformation.points_to_result(center)
    warped = deformation.warp_image(blob(deformation, center)).cpu().numpy()
    np.testing.assert_allclose(ndimage.center_of_mass(warped), moved.cpu(), atol=0.15)
    assert np.abs(moved.cpu().numpy() - center).max() > 0.4
    np.testing.assert_allclose(deformation.points_to_template(moved[None])[0].cpu(), center, atol=1e-2)


@pytest.mark.parametrize("pde", ["transport", "continuity"])
def test_the_inverse_undoes_the_warp(deformation, pde):
    image = ndimage.gaussian_filter(blob(deformation, np.array(deformation.grid.shape) / 2), 2)
    there = deformation.warp_image(image, pde=pde)
    back = deformation.warp_image(there, inverse=True, pde=pde).cpu().numpy()
    assert np.abs(back - image).max() < (0.01 if pde == "transport" else 0.15) * image.max()


@pytest.mark.parametrize("inverse", [False, True])
def test_scipy_applies_the_displacement_to_images_and_labels(deformation, inverse):
    shape = deformation.grid.shape
    where = np.indices(shape) + deformation.displacement(inverse).cpu().numpy()
    labels = np.random.default_rng(0).integers(1, 60000, shape).astype(np.uint16)
    moved = deformation.warp_labels(labels, inverse).cpu().numpy()
    assert moved.dtype == np.uint16
    np.testing.assert_array_equal(moved, ndimage.map_coordinates(labels, where, order=0, mode="grid-constant"))
    linear = deformation.warp_image(labels.astype(float), inverse, lt.Transport("linear")).cpu()
    expected = ndimage.map_coordinates(labels.astype(float), where, order=1, mode="grid-constant")
    np.testing.assert_allclose(linear, expected, atol=1e-6)


def test_the_determinant_of_an_affine_map_is_the_exponential_of_the_trace(deformation):
    affine = replace(deformation, velocity=0 * deformation.velocity)
    growth = math.exp(affine.affine[:, :-1].trace())
    np.testing.assert_allclose(affine.jacobian_determinant().cpu(), growth)
    np.testing.assert_allclose(affine.jacobian_determinant(inverse=True).cpu(), 1 / growth)


def test_the_determinant_gives_the_change_of_volume(deformation):
    image = blob(deformation, np.array(deformation.grid.shape) / 2)
    predicted = (deformation.jacobian_determinant().cpu().numpy() * image).sum()
    assert float(deformation.warp_image(image).sum()) == pytest.approx(predicted, rel=0.01)


def test_a_batch_of_deformations_moves_one_image_or_channels(deformation):
    pair = replace(
        deformation,
        velocity=torch.stack([deformation.velocity, -deformation.velocity]),
        affine=torch.stack([deformation.affine] * 2),
    )
    images = np.random.default_rng(0).random((2, 3, *pair.grid.shape))
    torch.testing.assert_close(pair.warp_image(images)[1, 2], pair[1].warp_image(images[1, 2]))
    torch.testing.assert_close(pair.warp_image(images[0, 0])[1], pair[1].warp_image(images[0, 0]))
    point = [[5.0] * pair.grid.ndim]
    torch.testing.assert_close(pair.points_to_result(point)[1], pair[1].points_to_result(point))


def test_wrong_shapes_are_named(deformation):
    with pytest.raises(ValueError, match="template's"):
        deformation.warp_image(np.ones((3, 3, 3)))
    with pytest.raises(ValueError, match="pixel indices"):
        deformation.points_to_result(np.ones((2, 5)))


@pytest.mark.parametrize("shape", [(17, 9), (25, 6, 7)])
def test_the_jacobian_determinant_has_no_seams_between_its_slabs(shape, monkeypatch):
    monkeypatch.setattr("lddmm_torch.tensors.CPU_CHUNK", 10)
    ndim = len(shape)
    velocity = 0.05 * torch.randn(2, 1, ndim, *[4] * ndim, dtype=torch.float64)
    deformation = lt.Deformation(
        lt.Grid.of_image(shape), velocity, velocity.new_zeros(2, ndim, ndim + 1), 0.25, 2, shape
    )
    slopes = np.stack(np.gradient(deformation.displacement(inverse=True).numpy(), axis=range(2, 2 + ndim)), -1)
    expected = np.linalg.det(np.moveaxis(slopes, 1, -2) + np.eye(ndim))
    np.testing.assert_allclose(deformation.jacobian_determinant(), expected)
