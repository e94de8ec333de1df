import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.model.forward import Model
from lddmm_torch.model.intensity import Change, Intensity
from lddmm_torch.model.misfit import Misfit
from lddmm_torch.model.noise import Detector, ScannerNoise
from lddmm_torch.model.priors import Penalty
from lddmm_torch.model.problem import Problem
from lddmm_torch.model.source import Source
from lddmm_torch.model.terms import Term
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.shared import LowRank
from lddmm_torch.motion.single import Motion


class Saturation(Term):
    """A new term needs no more than this."""

    name, acts_on, shape = "saturation", "views", (1,)

    def at(self, array):
        return lambda values: values.view(*values.shape[:2], *[1] * (array.ndim - 1)) * array.tanh()[:, None]


@pytest.mark.parametrize(
    ("shape", "pde"),
    [
        ((9, 12), lt.Transport()),
        ((9, 12), lt.Continuity(2)),
        ((6, 7, 8), lt.Transport("linear")),
        ((6, 7, 8), lt.Continuity(1)),
    ],
)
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
    motion = FlowSpace(layout, lt.Regularizer(), extras, template)
    misfit, terms = Misfit(data, weights if extras else None, distance), []
    if with_terms:
        source = Source(template.new_ones(items, *[1] * (ndim + 1)), (channels, *shape))
        terms = [source, Intensity.of(template), Change.of(template, layout.image.extent), Saturation()]
        detector = Detector(2 * channels, geometry.detector_shape, geometry.detector_shape, data.new_zeros(items, 1))
        misfit = misfit.under(ScannerNoise().on_level(detector, torch.randn_like(data).flatten(1)))
    models = (Model(motion, Motion(), template, pde, [projector], terms, plain) for plain in (False, True))
    fast, plain = (Problem(model, misfit) for model in models)
    unknowns = fast.model.unknowns
    x = torch.randn(items, unknowns.size, **like)
    x[:, motion.sizes["velocity"] :] *= 0.02

    penalty = Penalty(x.new_full((items, 1), 2.0))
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
    motion = FlowSpace(layout, lt.Regularizer(3), False, like)
    x = torch.randn(motion.size).to(like)
    deformation = motion.deformation(x)
    torch.testing.assert_close(lt.Regularizer(3)(deformation.velocity, layout.velocity), x @ x / 2)
    torch.testing.assert_close(motion.join(motion.blocks_of(deformation.velocity, deformation.affine)), x)


def test_the_jacobian_of_a_series_equals_that_of_plain_autograd(device, either_model):
    template = torch.rand(1, 1, 9, 12, dtype=torch.float64, device=device)
    space = FlowSpace(Layout(lt.Grid.of_image((9, 12)), (5, 4), (5, 5), 1, 0.3, 2), lt.Regularizer(), True, template)
    sizes = template.new_tensor([1, 0.5])
    motion = LowRank.about(torch.randn(2, 1).to(template), [0, 2], np.arange(3.0), None, sizes)
    operators = [angles and lt.Projector(lt.ParallelBeam(angles, 14), (9, 12)) for angles in ([10, 80], None, [45])]
    terms = [Intensity.of(template), Saturation()]
    fast, plain = (Model(space, motion, template, lt.Transport(), operators, terms, plain) for plain in (False, True))
    x, steps = (
        0.02 * torch.randn(1, fast.unknowns.size).to(template),
        torch.randn(1, 2, fast.unknowns.size).to(template),
    )
    (ours, jacobian), (theirs, expected) = fast.linearize(x), plain.linearize(x)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(views := jacobian().apply(steps), expected().apply(steps))
    torch.testing.assert_close(jacobian().transpose(views), expected().transpose(views))
