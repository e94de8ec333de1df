import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.model.source import Sparse


def test_the_distances_follow_their_formulas_item_by_item(device):
    x, g = torch.rand(2, 3, 4, 5, dtype=torch.float64, device=device)
    inner, xx, gg = ((a * b).sum((1, 2)) for a, b in ((x, g), (x, x), (g, g)))
    torch.testing.assert_close(lt.NCC()(x, g, ndim=2), 1 - inner**2 / (xx * gg))
    torch.testing.assert_close(lt.SSD()(x, g, ndim=2), (x - g).square().sum((1, 2)) / gg)
    for distance in (lt.NCC(), lt.SSD()):
        assert torch.autograd.gradcheck(distance, (x.requires_grad_(), g.requires_grad_()))


def test_a_small_ncc_survives_single_precision(device):
    g = torch.rand(1000, dtype=torch.float64, device=device)
    x = 3 * g + 1e-4 * torch.randn_like(g)
    assert float(lt.NCC()(x.float(), g.float())) == pytest.approx(float(lt.NCC()(x, g)), rel=1e-2)


@pytest.mark.parametrize("cells", [(5, 7), (4, 3, 5)])
@pytest.mark.parametrize("nodes", [1, 2, 4])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_regularizers_equal_finite_differences(cells, nodes, order, device):
    grid = lt.Grid.of_image(cells, [1.0, 0.7, 1.3][: len(cells)]).padded(0.2, cells)
    velocity = np.random.default_rng(0).normal(size=(nodes, len(cells), *cells))

    def gradient(v):
        return [np.diff(v, axis=axis + 2) / step for axis, step in enumerate(grid.spacing)]

    def laplacian(v):
        fluxes = zip(gradient(v), grid.spacing, strict=True)
        return sum(np.diff(f, axis=axis + 2, prepend=0, append=0) / step for axis, (f, step) in enumerate(fluxes))

    trapezoid = np.convolve(np.ones(nodes - 1), [0.5, 0.5]) / (nodes - 1) if nodes > 1 else np.ones(1)
    terms = [gradient(velocity), [laplacian(velocity)], gradient(laplacian(velocity))][order - 1]
    space = sum(trapezoid @ (term**2).reshape(nodes, -1).sum(1) for term in [*terms, 3**0.5 * velocity])
    time = 2 * (np.diff(velocity, axis=0) ** 2).sum() * (nodes - 1)
    regularizer, tensor = lt.Regularizer(order, time_weight=2, l2_weight=3), torch.tensor(velocity, device=device)
    expected = (space + time) * np.prod(grid.spacing) / 2
    np.testing.assert_allclose(regularizer(torch.stack([tensor, 2 * tensor]), grid).cpu(), [expected, 4 * expected])
    assert torch.autograd.gradcheck(lambda v: regularizer(v, grid), tensor.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("shape", [(1, 5, 6), (2, 3, 4, 5)])
def test_the_source_penalty_lies_under_its_quadratic_and_shares_its_gradient(shape, device):
    x = torch.randn(2, *shape, dtype=torch.float64, device=device, requires_grad=True)
    penalty = Sparse(0.01, x.new_tensor([3.0, 0.5])).penalty
    (tangent,) = torch.autograd.grad(penalty(x, x.detach()).sum(), x)
    torch.testing.assert_close(tangent, torch.autograd.grad(penalty(x, x).sum(), x)[0])
    for size in (0.01, 1, 10):
        y = x + size * torch.randn_like(x)
        assert (penalty(y, y) <= penalty(y, x)).all()


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="order"):
        lt.Regularizer(4)
    with pytest.raises(ValueError, match="l2_weight"):
        lt.Regularizer(l2_weight=-1)
