"""A velocity is read on the box that it was made for, or not at all."""

import copy
import io
import pickle
from dataclasses import replace

import pytest
import torch

import lddmm_torch as lt

SHAPE = 12, 14
GRID = lt.Grid.of_image(SHAPE, (1.0, 0.6))


@pytest.fixture
def deformation(device):
    """With no default among its settings."""
    velocity = 0.05 * torch.randn(2, 2, 2, 5, 6, device=device)
    return lt.Deformation(GRID, velocity, velocity.new_zeros(2, 2, 3), 0.6, 3, (6, 7), smooth=True)


def saved(velocity):
    torch.save(velocity, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "options", [{}, {"discretization": lt.Discretization(padding=0.5, steps=1), "pde": "continuity"}], ids=str
)
def test_warp_gives_the_results_image_from_its_velocity(options, scan):
    template, sinogram, projector, _ = scan()
    result = lt.reconstruct(template, sinogram, projector, weight=100, affine=False, **options)
    found = lt.Warp(template.shape, options.get("pde", "transport"))(template, result.velocity)
    torch.testing.assert_close(found, result.image, rtol=0, atol=1e-4)
    assert type(found) is type(result.image) is torch.Tensor


def test_bare_numbers_are_read_as_a_default_solve_reads_them():
    assert (lt.Warp(SHAPE).padding, lt.Warp(SHAPE).steps) == (lt.Discretization().padding, lt.Discretization().steps)


@pytest.mark.parametrize(
    "handled",
    [
        lambda v: v.detach().clone().requires_grad_(),
        lambda v: (0.5 * v.double() + v / 2).float(),
        lambda v: torch.stack(list(v)),
        torch.nn.Parameter,
        copy.deepcopy,
        lambda v: pickle.loads(pickle.dumps(v)),
        saved,
    ],
)
def test_a_velocity_keeps_its_box_through_what_users_do_with_it(deformation, handled, device):
    image, velocity = torch.rand(2, *SHAPE, device=device), handled(deformation.velocity)
    found = lt.Warp(SHAPE)(image, velocity)
    torch.testing.assert_close(found, deformation.warp_image(image), rtol=0, atol=1e-4)
    if velocity.requires_grad:
        found.square().sum().backward()
        before = velocity.detach().clone()
        torch.optim.Adam([velocity]).step()
        assert (velocity != before).any()


def test_a_velocity_keeps_its_box_under_transforms(deformation, device):
    image, warp, velocity = torch.rand(2, *SHAPE, device=device), lt.Warp(SHAPE), deformation.velocity
    found = torch.func.vmap(warp)(image, velocity), torch.func.vjp(lambda v: warp(image, v), velocity)[0]
    torch.testing.assert_close(found, [deformation.warp_image(image)] * 2, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda v: lt.Warp(SHAPE, padding=0.25)(v.new_ones(SHAPE), v),
        lambda v: lt.Warp(SHAPE, pixel_size=1.0)(v.new_ones(SHAPE), v),
        lambda v: lt.Warp((20, 9))(v.new_ones(20, 9), v),
        lambda v: lt.Flow(GRID.padded(0.5, (5, 6)))(v, v.new_ones(2, 1)),
        lambda v: lt.VelocityField(GRID.with_shape((5, 6)))(v, v.new_ones(2, 1)),
        lambda v: lt.Regularizer()(v, GRID.padded(0.5, (5, 6))),
        lambda v: lt.Deformation(GRID, v, v.new_zeros(2, 2, 3), 0.25, 2, SHAPE),
        lambda v: v + lt.Deformation(GRID, v.new_zeros(2, 2, 2, 5, 6), v.new_zeros(2, 2, 3), 0.25, 2, SHAPE).velocity,
    ],
)
def test_another_box_is_refused(deformation, misuse):
    with pytest.raises(ValueError, match="would be read on"):
        misuse(deformation.velocity)


def test_a_solve_refuses_to_start_from_a_velocity_of_another_box(scan):
    arguments = scan((16, 16))[:3]
    wide = lt.reconstruct(*arguments, weight=1000, discretization=lt.Discretization(padding=0.5))
    with pytest.raises(ValueError, match="would be read on"):
        lt.reconstruct(*arguments, weight=1000, initial=wide.velocity)


def test_gradients_reach_a_velocity_that_the_user_put_into_a_deformation(deformation, device):
    own = torch.zeros(2, 2, 2, 5, 6, device=device, requires_grad=True)
    for velocity in own, 2 * own:
        assert torch.autograd.grad(replace(deformation, velocity=velocity).displacement().sum(), own)[0].any()
