import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.model.misfit import Misfit
from lddmm_torch.model.forward import Model
from lddmm_torch.motion.flow import Layout, Motion
from lddmm_torch.model.noise import Bands, Whitening
from lddmm_torch.model.priors import Gaussian, Penalty
from lddmm_torch.model.problem import Problem
from lddmm_torch.model.source import Source
from lddmm_torch.model.terms import Term


class Saturation(Term):
    """A new term needs no more than this."""

    name, shape = "saturation", (1,)

    def change_prediction(self, prediction, values):
        return prediction - (values.view(-1, *[1] * (prediction.ndim - 1)) * prediction).tanh()


@pytest.mark.parametrize("shape", [(9, 12), (6, 7, 8)])
@pytest.mark.parametrize("pde", [lt.Transport(), lt.Transport("linear"), lt.Continuity(1), lt.Continuity(2)])
@pytest.mark.parametrize(
    ("distance", "items", "channels", "nodes", "extras", "smooth", "with_terms"),
    [
        (lt.NCC(), 1, 2, 3, True, False, False),
        (lt.NCC(), 1, 2, 2, True, False, True),
        (lt.SSD(), 1, 1, 1, False, False, False),
        (lt.NCC(), 2, 2, 3, True, True, True),
    ],
    ids=["ncc", "terms", "ssd", "smooth batch"],
)
def test_the_fast_jacobian_equals_that_of_torch_func(
    shape, pde, distance, items, channels, nodes, extras, smooth, with_terms, device, monkeypatch, either_model
):
    monkeypatch.setattr("lddmm_torch.tensors.CPU_CHUNK", 200 if len(shape) == 3 else 50)
    like = {"dtype": torch.float64, "device": device}
    ndim, pixel_size = len(shape), [1.0, 0.8, 1.1][: len(shape)]
    template = torch.rand(items, channels, *shape, **like) * (torch.rand(items, 1, *shape, **like) > 0.3)
    geometry = lt.ParallelBeam([10, 80], 14) if ndim == 2 else lt.ConeBeam([10, 80], (9, 14), 30, 5)
    projector = lt.Projector(geometry, shape, pixel_size)
    data, weights = torch.rand(2, items, channels, *projector.sinogram_shape, **like)
    layout = Layout(
        lt.Grid.of_image(shape, pixel_size), (5, 4, 3)[:ndim], (5,) * ndim if extras else shape, nodes, 0.3, 2, smooth
    )
    motion = Motion(layout, lt.Regularizer(), extras, template)
    misfit, terms = Misfit(projector, data, weights if extras else None, distance), []
    if with_terms:
        terms = [Source(template.new_ones(())).on_level(template, misfit), Saturation()]
        bands = Bands(geometry.detector_shape, geometry.detector_shape, data)
        misfit = misfit.whitened(Whitening(bands, [(0.1, 0.2, 0.5, 1.0, 2.0), ()][:items]))
    fast, plain = (Problem(Model(motion, template, pde, terms, plain), misfit) for plain in (False, True))
    unknowns = fast.model.unknowns
    x = torch.randn(items, unknowns.size, **like)
    x[:, motion.sizes["velocity"] :] *= 0.02

    penalty = Penalty(unknowns, dict.fromkeys(unknowns.shapes, Gaussian([2.0] * items, x)))
    ours, theirs = (problem.evaluate(x, penalty) for problem in (fast, plain))
    steps, residuals = (torch.randn(items, 2, a.shape[1], **like) for a in (x, ours.residual))
    forward_mode = torch.func.jvp(plain.residual, (x,), (steps[:, 0],))[1]
    for actual, expected in [
        (ours.residual, theirs.residual),
        (ours.jacobian().apply(steps), theirs.jacobian().apply(steps)),
        (ours.jacobian().apply(steps[:, :1])[:, 0], forward_mode),
        (ours.jacobian().transpose(residuals), theirs.jacobian().transpose(residuals)),
        (ours.gradient, torch.func.grad(lambda x: plain.residual(x).square().sum() / 2 + x.square().sum())(x)),
    ]:
        assert (actual - expected).norm() < 1e-10 * expected.norm()


def test_the_unknowns_make_the_regularizer_a_plain_norm(device):
    like = torch.zeros((), dtype=torch.float64, device=device)
    layout = Layout(lt.Grid.of_image((8, 6)), (5, 7), (8, 6), 3, 0.5, 1)
    motion = Motion(layout, lt.Regularizer(3), False, like)
    x = torch.randn(motion.size).to(like)
    deformation = motion.deformation(x)
    torch.testing.assert_close(lt.Regularizer(3)(deformation.velocity, layout.velocity), x @ x / 2)
    torch.testing.assert_close(motion.join(motion.blocks_of(deformation.velocity, deformation.affine)), x)
