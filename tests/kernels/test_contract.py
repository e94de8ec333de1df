"""The compiled and the Triton kernels against plain PyTorch, whose derivatives are autograd's."""

import math

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.kernels.choice import kernel_mode
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.warp import fast_warp
from lddmm_torch.tensors import using_threads
from lddmm_torch.tomography import corrected_vectors

ANGLES = [0, 45, 100, 225]
SHAPES = [(7, 9), (5, 3, 6)]
PDES = [lt.Transport(), lt.Transport("linear"), lt.Continuity(2)]


def random(engine, *shape, seed=0):
    generator = torch.Generator().manual_seed(seed + len(shape))
    return torch.randn(shape, generator=generator, dtype=torch.float64).to(engine.device)


def assert_agree(engine, compute, tolerance=1e-11):
    found = compute()
    assert engine.calls
    for ours, plain in zip(found, engine.plainly(compute), strict=True):
        assert ours.shape == plain.shape
        assert (ours - plain).norm() <= tolerance * plain.norm()


def with_gradients(module, *inputs):
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    value = module(*inputs)
    return value, *torch.autograd.grad(value.sin().sum(), inputs)


def tilted(geometry):
    tilts = torch.linspace(-30, 30, 12).view(4, 3)
    return lt.VectorBeam(corrected_vectors(geometry, tilt_deg=tilts), geometry.detector_shape, "cone")


@pytest.mark.parametrize(
    ("geometry", "shape"),
    [
        (lt.ParallelBeam(ANGLES, 13, 0.9, 0.4), (7, 9)),
        (lt.FanBeam([ANGLES, [10, 20, 300, 90]], 31, 12, 5), (7, 1)),
        (lt.ParallelBeam(ANGLES, (4, 7), 0.8), (5, 3, 6)),
        (lt.ConeBeam(ANGLES, (9, 5), 6, 0, (3, 1)), (5, 3, 6)),
        (tilted(lt.ConeBeam(ANGLES, (5, 7), 20, 4)), (5, 3, 6)),
        (lt.VectorBeam(np.random.default_rng(0).normal(size=(2, 5, 12)), (3, 5), "parallel"), (5, 3, 6)),
    ],
    ids=["parallel", "fans of their own", "slices", "steep cone", "tilted cone", "free parallel"],
)
def test_the_projector(engine, geometry, shape):
    projector = lt.Projector(geometry, shape, (1.0, 1.0, 1.2)[: len(shape)], isocenter=(0.3,) * len(shape))
    images, sinograms = random(engine, 2, 3, *shape), random(engine, 2, 3, *projector.sinogram_shape)
    assert_agree(engine, lambda: (projector(images), projector.adjoint(sinograms)))


@pytest.mark.parametrize(("cells", "nodes", "steps"), [((4, 5), 1, 3), ((2, 3), 3, 2), ((3, 2, 4), 2, 2)])
def test_the_flow_of_points_inside_and_outside_the_box(engine, cells, nodes, steps):
    flow = lt.Flow(lt.Grid.of_image(cells).padded(0.1, cells), steps)
    velocity, points = 0.3 * random(engine, 2, nodes, len(cells), *cells), 0.5 * random(engine, 2, len(cells), 67) + 0.5
    assert_agree(engine, lambda: with_gradients(lambda v, x: flow(v, x, 0.9, 0.2), velocity, points))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("pde", PDES, ids=["cubic", "linear", "continuity"])
def test_moving_an_image_with_channels(engine, shape, pde):
    positions = torch.tensor(np.indices(shape), device=engine.device) + 2 * random(engine, 2, 1, len(shape), *shape)
    assert_agree(engine, lambda: with_gradients(pde, random(engine, 2, 2, *shape), positions))


@pytest.mark.parametrize("shared", ["image", "velocity"])
def test_a_shared_input_in_single_precision_and_in_several_blocks_or_threads(engine, shared, monkeypatch):
    if kernel_mode() == "triton":
        monkeypatch.setattr("lddmm_torch.kernels.gpu.lanes.INTERPRETER_BLOCK", 256)
    images, velocities = random(engine, 2, 11, 13).float(), 0.1 * random(engine, 2, 2, 2, 4, 3).float()
    inputs = (images[0], velocities) if shared == "image" else (images, velocities[0])
    with using_threads(3):
        assert_agree(engine, lambda: with_gradients(lt.Warp((11, 13), steps=1), *inputs), 1e-4)


@pytest.mark.parametrize("pde", PDES, ids=["cubic", "linear", "continuity"])
def test_a_wild_velocity_stays_within_the_arrays_and_nan_shows(engine, pde):
    image, velocity = random(engine, 7, 9), torch.zeros_like(random(engine, 3, 1, 2, 3, 3))
    velocity[0], velocity[1] = math.nan, -1e30
    found, _, gradient = with_gradients(lt.Warp((7, 9), pde, steps=1), image, velocity)
    assert found[0].isnan().any()
    assert not found[1].any()
    assert found[2].isfinite().all() and gradient[2].isfinite().all()


@pytest.mark.parametrize(
    ("shape", "pde", "nodes", "affine"),
    [
        ((7, 9), lt.Transport(), 1, False),
        ((7, 9), lt.Continuity(2), 3, True),
        ((7, 9), lt.Transport("linear"), 2, True),
        ((5, 3, 6), lt.Transport(), 2, True),
        ((5, 3, 6), lt.Continuity(1), 1, False),
    ],
)
def test_the_solvers_warp_with_its_jacobian_on_stacks(engine, shape, pde, nodes, affine):
    ndim, template = len(shape), random(engine, 1, 2, *shape).expand(2, 2, *shape)
    grid = lt.Grid.of_image(shape, (1.0, 0.7, 1.2)[:ndim])
    space = FlowSpace(
        Layout(grid, (3, 4, 2)[:ndim], (4, 3, 5)[:ndim], nodes, 0.1, 2), lt.Regularizer(), affine, template
    )
    x = random(engine, 2, space.size)
    x[:, space.sizes["velocity"] :] *= 0.03

    def products():
        image, build = fast_warp(space, pde, template).linearize(x)
        jacobian = build()
        return (
            image,
            jacobian.apply(random(engine, 2, 3, space.size)),
            jacobian.transpose(random(engine, 2, 3, 2, *shape)),
        )

    assert_agree(engine, products, 1e-9)
