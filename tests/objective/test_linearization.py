import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.penalty import Smoothness
from lddmm_torch.objective.problem import Problem
from lddmm_torch.objective.unknowns import Layout, Unknowns


@pytest.mark.parametrize("shape", [(9, 12), (6, 7, 8)])
@pytest.mark.parametrize("pde", [lt.Transport(), lt.Transport("linear"), lt.Continuity(1), lt.Continuity(2)])
@pytest.mark.parametrize(
    ("distance", "channels", "nodes", "extras", "smooth", "source"),
    [
        (lt.NCC(), 2, 3, True, False, False),
        (lt.NCC(), 2, 2, True, False, True),
        (lt.SSD(), 1, 1, False, False, False),
        (lt.NCC(), 2, 3, True, True, True),
    ],
    ids=["ncc", "source", "ssd", "smooth"],
)
def test_the_fast_jacobian_equals_that_of_torch_func(
    shape, pde, distance, channels, nodes, extras, smooth, source, device, monkeypatch, either_model
):
    monkeypatch.setattr("lddmm_torch.tensors.CPU_CHUNK", 50)
    like = {"dtype": torch.float64, "device": device}
    ndim, pixel_size = len(shape), [1.0, 0.8, 1.1][: len(shape)]
    template = torch.rand(channels, *shape, **like) * (torch.rand(shape, **like) > 0.3)
    geometry = lt.ParallelBeam([10, 80], 14) if ndim == 2 else lt.ConeBeam([10, 80], (9, 14), 30, 5)
    projector = lt.Projector(geometry, shape, pixel_size)
    data, weights = torch.rand(2, channels, *projector.sinogram_shape, **like)
    layout = Layout(
        lt.Grid.of_image(shape, pixel_size), (5, 4, 3)[:ndim], (5,) * ndim if extras else shape, nodes, 0.3, 2, smooth
    )
    unknowns = Unknowns(layout, lt.Regularizer(), extras, template)
    misfit = Misfit(projector, data, weights if extras else None, distance)
    contrast = template.new_ones(channels, *[1] * ndim) if source else None
    fast, plain = (Problem(unknowns, template, pde, misfit, contrast, plain) for plain in (False, True))
    x = torch.randn(unknowns.size + source * template.numel(), **like)
    x[unknowns.modes :] *= 0.02

    ours, theirs = (problem.evaluate(x, Smoothness(2.0)) for problem in (fast, plain))
    steps, residuals = torch.randn(2, len(x), **like), torch.randn(2, len(ours.residual), **like)
    forward_mode = torch.stack([torch.func.jvp(plain.residual, (x,), (step,))[1] for step in steps])
    for actual, expected in [
        (ours.residual, theirs.residual),
        (ours.jacobian().apply(steps), theirs.jacobian().apply(steps)),
        (ours.jacobian().apply(steps), forward_mode),
        (ours.jacobian().transpose(residuals), theirs.jacobian().transpose(residuals)),
        (ours.gradient, torch.func.grad(lambda x: plain.residual(x).square().sum() / 2 + x @ x)(x)),
    ]:
        assert (actual - expected).norm() < 1e-10 * expected.norm()


def test_the_unknowns_make_the_regularizer_a_plain_norm(device):
    like = torch.zeros((), dtype=torch.float64, device=device)
    layout = Layout(lt.Grid.of_image((8, 6)), (5, 7), (8, 6), 3, 0.5, 1)
    unknowns = Unknowns(layout, lt.Regularizer(3), False, like)
    x = torch.randn(unknowns.size).to(like)
    deformation = unknowns.deformation(x)
    torch.testing.assert_close(lt.Regularizer(3)(deformation.velocity, layout.velocity), x @ x / 2)
    torch.testing.assert_close(unknowns.pack(deformation.velocity, deformation.affine), x)
