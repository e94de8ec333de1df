"""The compiled model against plain PyTorch, whose derivatives are autograd's."""

import math
from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lddmm_torch as lt
from lddmm_torch.kernels import library
from lddmm_torch.motion.affine_images import under_affine_maps
from lddmm_torch.motion.compiled import compiled_warp
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.warp import fast_warp
from lddmm_torch.optim.cg import Limits
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.tensors import using_threads

pytestmark = pytest.mark.skipif(library.load_library() is None, reason="the compiled model is not built")

BUILDS = [name for name in library.runnable_builds() if library.open_build(name)]
PDES = [lt.Transport(), lt.Transport("linear"), lt.Continuity(1), lt.Continuity(3)]


def using(build):
    """`None` is plain PyTorch."""
    return mock.patch.object(library, "load_library", lambda: build and library.open_build(build))


def assert_near(actual, expected, share):
    assert (actual - expected).norm() <= share * expected.norm() + 1e-12


def products(warp, x):
    """The image, and J and Jᵀ on two fixed directions each."""
    image, jacobian = warp.linearize(x)
    generator = torch.Generator().manual_seed(1)
    steps, pulls = (torch.randn(1, 2, *a.shape[1:], generator=generator, dtype=torch.float64).to(x) for a in (x, image))
    return image, jacobian().apply(steps), jacobian().transpose(pulls)


def random_model(layout, channels=1, affine=True, speed=1.0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    values = torch.rand(1, channels, *layout.image.shape, generator=generator, dtype=torch.float64)
    template = (values * (values > 0.3)).to(dtype)
    motion = FlowSpace(layout, lt.Regularizer(), affine, template)
    x = speed * torch.randn(1, motion.size, generator=generator, dtype=torch.float64)
    x[0, motion.sizes["velocity"] :] *= 0.02
    return motion, template, x.to(dtype)


@st.composite
def layouts(draw):
    """Thin and odd grids, any time nodes and steps, and no padding, so that paths leave the velocity's box."""
    ndim = draw(st.sampled_from([2, 3]))
    shape = tuple(draw(st.integers(1, 40 if ndim == 2 else 9)) for _ in range(ndim))
    grid = lt.Grid.of_image(shape, [draw(st.floats(0.5, 2)) for _ in shape])
    cells = tuple(draw(st.integers(2, 35 if ndim == 2 else 7)) for _ in shape)
    particles = tuple(draw(st.integers(min(size, 2), size)) for size in shape)
    nodes, padding, steps = draw(st.integers(1, 4)), draw(st.sampled_from([0, 0.27])), draw(st.integers(1, 3))
    return Layout(grid, cells, particles, nodes, padding, steps, still_axes=draw(st.sampled_from([(), (0,)])))


@settings(max_examples=60)
@given(layouts(), st.sampled_from(PDES), st.integers(1, 3), st.booleans(), st.sampled_from([0.3, 3.0]))
def test_every_build_gives_autograds_derivatives(layout, pde, channels, affine, speed):
    motion, template, x = random_model(layout, channels, affine, speed)
    # A particle that stays on a cell's centre sits on a kink, where rounding picks the slope.
    motion.mode_factors = motion.mode_factors + 1e-3 * motion.scale
    with using(None):
        expected = products(fast_warp(motion, pde, template), x)
    for build in BUILDS:
        with using(build):
            for ours, theirs in zip(products(compiled_warp(motion, pde, template), x), expected, strict=True):
                assert_near(ours, theirs, 1e-9)


LARGE = [
    Layout(lt.Grid.of_image((150, 170)), (41, 48), (36, 40), 2, 0.25, 2),
    Layout(lt.Grid.of_image((30, 33, 35)), (12, 13, 17), (14, 15, 18), 2, 0.25, 2),
]


@pytest.mark.parametrize("layout", LARGE, ids=["2D", "3D"])
@pytest.mark.parametrize("pde", [lt.Transport(), lt.Continuity(2)], ids=["transport", "continuity"])
def test_single_precision_and_any_number_of_threads_give_the_same(layout, pde):
    motion, template, x = random_model(layout, 2, speed=0.3)
    with using(None):
        expected = products(fast_warp(motion, pde, template), x)
    for build, count in [(BUILDS[0], 1), *((build, 5) for build in BUILDS)]:
        with using(build), using_threads(count):
            double = products(compiled_warp(motion, pde, template), x)
            narrow, image, y = random_model(layout, 2, speed=0.3, dtype=torch.float32)
            single = products(compiled_warp(narrow, pde, image), y)
        for a, b, theirs in zip(double, single, expected, strict=True):
            assert_near(a, theirs, 1e-10)
            assert_near(b, theirs, 2e-3)


@pytest.mark.parametrize("pde", PDES, ids=str)
@pytest.mark.parametrize("value", [math.nan, math.inf, -1e30])
def test_a_wild_point_leaves_the_kernel_usable(pde, value):
    motion, template, x = random_model(LARGE[0], dtype=torch.float32)
    warp = compiled_warp(motion, pde, template)
    before = products(warp, x)
    products(warp, torch.full_like(x, value))
    for after, expected in zip(products(warp, x), before, strict=True):
        assert torch.equal(after, expected)


def test_an_array_of_another_shape_or_type_never_reaches_the_kernel():
    motion, template, x = random_model(LARGE[0])
    warp = compiled_warp(motion, lt.Transport(), template)
    for wrong in (x[:, :-1], x.float(), x.to("meta")):
        with pytest.raises(ValueError, match="The compiled model needs"):
            warp.linearize(wrong)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(("shape", "new_shape"), [((13, 9), (20, 17)), ((5, 6, 7), (5, 6, 7))])
def test_images_under_affine_maps_and_their_changes(build, shape, new_shape):
    ndim, like = len(shape), {"dtype": torch.float64}
    grid = lt.Grid.of_image(new_shape, [1.0, 0.7, 1.2][:ndim])
    arguments = torch.rand(1, 2, *shape, **like), grid, 0.3 * torch.randn(1, 3, ndim, ndim + 1, **like).numpy()
    freedoms = torch.randn(4, ndim, ndim + 1, **like).numpy()
    with using(None):
        expected = under_affine_maps(*arguments, freedoms)
    with using(build):
        assert_near(under_affine_maps(*arguments, freedoms), expected, 1e-10)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("distance", ["ncc", "ssd"])
@pytest.mark.parametrize("history", [2**25, 4000], ids=["whole", "short"])
def test_the_compiled_cg_takes_the_same_steps(build, distance, history, scan, monkeypatch):
    monkeypatch.setattr("lddmm_torch.optim.cg.HISTORY_ENTRIES", history)
    template, sinogram, projector, _ = scan((20, 22), dtype=torch.float64)
    options = {"weight": 30, "distance": distance, "data_weights": torch.rand_like(sinogram)}
    solution = lt.reconstruct(template, sinogram, projector, **options)._solution
    sides = torch.randn(5, *solution.problem()[1].shape, dtype=torch.float64)

    def solves():
        iterate, recycler = (
            replace(solution, state=replace(solution.state, weights=[100.0])).iterate(),
            Recycler(solution.problem()[1]),
        )
        requests = [Request([Limits(0.05, 100)], [damping], recycler) for damping in range(len(sides))]
        found = [solve_linear(iterate, rhs, request) for rhs, request in zip(sides / 3, requests, strict=True)]
        return iterate.jacobian().solve is not None, found

    with using(None):
        compiled, expected = solves()
        assert not compiled
    with using(build):
        compiled, found = solves()
        assert compiled
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.iterations == theirs.iterations
        assert ours.decreases == pytest.approx(theirs.decreases, rel=1e-7)
        assert_near(ours.x, theirs.x, 1e-6)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((64, 64), {}), ((32, 32), {"pde": "continuity", "distance": "ssd"}), ((12, 16, 16), {"weight": 300})],
    ids=str,
)
def test_a_whole_solve_does_not_depend_on_the_kernel(shape, options, scan):
    template, sinogram, projector, _ = scan(shape, dtype=torch.float64)
    ours = lt.reconstruct(template, sinogram, projector, **options)
    with using(None):
        theirs = lt.reconstruct(template, sinogram, projector, **options)
    assert ours.weight == pytest.approx(theirs.weight, rel=1e-3)
    assert_near(ours.image, theirs.image, 1e-3)


def test_a_projectors_hooks_are_not_bypassed(scan):
    template, sinogram, projector, _ = scan()
    shapes = []
    projector.register_forward_hook(lambda _, inputs, output: shapes.append(output.shape))
    result = lt.reconstruct(template, sinogram, projector, weight=30, affine=False)
    assert len(shapes) > sum(step.cg_iterations for step in result.history)


def test_cg_may_have_no_limit(scan):
    template, sinogram, projector, _ = scan()
    solver = lt.GaussNewton(max_cg_iterations=math.inf)
    assert lt.reconstruct(template, sinogram, projector, solver=solver).status == "converged"
