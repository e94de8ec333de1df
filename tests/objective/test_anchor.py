"""The prior on the motion across the template's edges."""

import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.objective.anchor import Anchor
from lddmm_torch.motion.flow import Motion
from lddmm_torch.solve.discretization import plan_levels


def motion_of(template):
    grid = lt.Grid.of_image(template.shape[2:])
    return Motion(plan_levels(lt.Discretization(), grid, coarsens=False)[-1], lt.Regularizer(), True, template)


@pytest.mark.parametrize("shape", [(64, 48), (24, 32, 28)])
def test_it_is_the_squared_change_of_a_smooth_image_over_that_of_a_unit_shift(shape, device):
    grid = lt.Grid.of_image(shape)
    like = torch.zeros((), dtype=torch.float64, device=device)
    offsets = grid.centers(like) - like.new_tensor(grid.middle)[:, None] - 0.03
    template = (-offsets.square().sum(0) / (2 * 0.12**2)).exp().view(1, 1, *shape)
    motion = motion_of(template)
    x = 1e-3 * torch.randn(1, motion.size, dtype=like.dtype, device=device)
    motion.split(x)["affine"].mul_(0.02)  # so that it moves the image about as much as the flow does
    change = motion.deformation(x)[0].warp_image(template[0, 0]) - template[0, 0]
    slopes = sum(slope.square().sum() for slope in torch.gradient(template[0, 0], spacing=grid.spacing))
    assert float(Anchor(motion, template, [2.0]).value(x)) == pytest.approx(float(change.square().sum() / slopes), 0.15)


def test_a_slide_along_the_edges_is_free(device):
    stripes = torch.arange(32.0, device=device).sin().expand(2, 1, 32, 32)
    motion = motion_of(stripes)
    x = stripes.new_zeros(2, motion.size)
    motion.split(x)["affine"][[0, 1], [0, 1], -1] = 0.1 / motion.affine_scale
    assert Anchor(motion, stripes, [2.0, 2.0]).value(x).flatten().tolist() == pytest.approx([0, 0.1**2], abs=1e-6)


def test_its_product_is_that_of_its_own_quadratic_and_spares_other_blocks(device):
    template = torch.rand(2, 3, 16, 16, dtype=torch.float64, device=device)
    motion = motion_of(template)
    anchor = Anchor(motion, template, [3.0, 0.0])
    x, y = torch.randn(2, 2, motion.size + 5, dtype=template.dtype, device=device)
    product = anchor.majorize(x)[0](torch.zeros_like(x), x)
    torch.testing.assert_close((product * y).sum(1, True), (anchor.value(x + y) - anchor.value(x - y)) / 2)
    assert product[0, :-5].any() and not product[0, -5:].any() and not product[1].any()
