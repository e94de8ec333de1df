import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, linalg, ndimage
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import lddmm_torch as lt
from lddmm_torch.deformation.affine import affine_matrix
from lddmm_torch.kernels import library
from lddmm_torch.kernels.choice import engine_for

SHAPES = [(7, 10), (5, 6, 4)]


def random(device, *shape):
    return torch.randn(*shape, dtype=torch.float64, device=device)


def pixels(shape, device):
    return torch.tensor(np.indices(shape), dtype=torch.float64, device=device)


def assert_equal(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, torch.as_tensor(expected).to(actual), rtol=0, atol=tolerance)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("nodes", [1, 2, 4])
def test_the_velocity_is_multilinear_in_space_and_time(shape, nodes, device):
    grid = lt.Grid.of_image(shape).padded(0.3, shape)
    velocity, points = random(device, nodes, len(shape), *shape), random(device, len(shape), 50)
    where = np.vstack([np.full(50, 0.4 * (nodes - 1)), grid.to_index(points).cpu()])
    expected = [ndimage.map_coordinates(c.cpu(), where, order=1, mode="nearest") for c in velocity.unbind(1)]
    assert_equal(lt.VelocityField(grid)(velocity, points, 0.4), np.array(expected))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_smooth_velocity_is_a_b_spline(shape, device):
    grid = lt.Grid.of_image(shape).padded(0.3, shape)
    velocity, points = random(device, 1, len(shape), *shape), random(device, len(shape), 50)
    where, options = grid.to_index(points).cpu() + 50, {"order": 3, "prefilter": False}
    expected = [ndimage.map_coordinates(np.pad(c.cpu(), 50, "edge"), where, **options) for c in velocity[0]]
    assert_equal(lt.VelocityField(grid, smooth=True)(velocity, points), np.array(expected))


def test_the_flow_of_a_growing_rotation_is_of_fourth_order(device):
    grid = lt.Grid.of_image((8, 8)).padded(0.5, (9, 9))
    generator = torch.tensor([[0.1, -1.0], [1.0, 0.0]], dtype=torch.float64, device=device)
    field = (generator @ (grid.centers(generator) - 0.5)).view(2, 9, 9)
    velocity, start = torch.stack([0.5 * field, 1.5 * field]), generator.new_tensor([[0.7], [0.4]])
    exact = torch.tensor(linalg.expm(generator.cpu().numpy()), device=device) @ (start - 0.5) + 0.5
    errors = [float((lt.Flow(grid, steps)(velocity, start) - exact).norm()) for steps in (4, 8)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)
    assert_equal(lt.Flow(grid, 40)(velocity, exact, 1.0, 0.0), start, 1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_flow_agrees_with_scipy(shape, device):
    grid = lt.Grid.of_image(shape).padded(0.5, shape)
    velocity, start = 0.1 * random(device, 3, len(shape), *shape), 0.4 + 0.1 * random(device, len(shape), 1)

    def slope(time, point):
        return lt.VelocityField(grid)(velocity, start.new_tensor(point)[:, None], time)[:, 0].cpu()

    exact = integrate.solve_ivp(slope, (0, 1), start[:, 0].cpu(), rtol=1e-8, atol=1e-10).y[:, -1:]
    assert_equal(lt.Flow(grid, 64)(velocity, start), exact, 1e-5)


@pytest.mark.parametrize("shape", [(40, 45), (36, 38, 37)])
@pytest.mark.parametrize(("interpolation", "order"), [("cubic", 3), ("linear", 1)])
def test_transport_agrees_with_scipy(shape, interpolation, order, device):
    image = torch.nn.functional.pad(random(device, *(n - 30 for n in shape)), [15] * 2 * len(shape))
    positions = pixels(shape, device) + 3 * random(device, len(shape), *shape)
    expected = ndimage.map_coordinates(image.cpu(), positions.cpu(), order=order, mode="grid-constant")
    assert_equal(lt.Transport(interpolation)(image, positions), expected, 1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spline_interpolates_up_to_the_edge(shape, device):
    image = random(device, *shape)
    assert_equal(lt.Transport()(image, pixels(shape, device)), image)


@pytest.mark.parametrize("shape", [(20, 23), (14, 15, 16)])
@pytest.mark.parametrize("subdivisions", [None, 1, 3])
def test_continuity_conserves_mass_and_moves_its_center(shape, subdivisions, device):
    image = torch.nn.functional.pad(random(device, *(n - 10 for n in shape)).abs(), [5] * 2 * len(shape))
    here = pixels(shape, device)
    positions = 1.2 * here - 1.1
    pushed = lt.Continuity(subdivisions)(image, positions)
    assert_equal(pushed.sum(), image.sum())
    assert_equal((pushed * here).flatten(1).sum(1), (image * positions).flatten(1).sum(1), 1e-8)


def test_mass_that_leaves_the_box_is_gone(device):
    image = random(device, 6, 7)
    for shift in (-40, 9):
        assert not lt.Continuity()(image, pixels((6, 7), device) + shift).any()


@pytest.mark.parametrize("factor", [1.3, 1.7, 2.0])
def test_a_growing_disk_has_no_holes_or_ripples(factor, device):
    centered = pixels((64, 64), device) - 31.5
    pushed = lt.Continuity()((centered.norm(dim=0) < 12).double(), factor * centered + 31.7)
    inside = pushed[centered.norm(dim=0) < 12 * factor - 4]
    assert_equal(inside * factor**2, torch.ones_like(inside), 0.015)


def test_the_affine_exponential_agrees_with_scipy(device):
    generator = random(device, 3, 4)
    exact = linalg.expm(np.vstack([generator.cpu(), np.zeros(4)]))[:3]
    assert_equal(affine_matrix(generator), exact)


def test_the_affine_exponential_keeps_its_precision_under_a_large_gradient(device):
    generator, cotangent = 0.5 * random(device, 2, 3), 1e9 * random(device, 2, 3)
    double, single = (
        torch.func.vjp(affine_matrix, generator.to(dtype))[1](cotangent.to(dtype))[0]
        for dtype in (torch.float64, torch.float32)
    )
    assert (single - double).norm() < 1e-5 * double.norm()


@pytest.fixture(
    params=["velocity", "flow", "smooth flow", "cubic", "linear", "continuity", "warp", "warp with continuity"]
)
def example(request, device):
    """A function that gives a module and its two inputs for a shape."""

    def build(shape):
        ndim, grid = len(shape), lt.Grid.of_image(shape).padded(0.5, [3] * len(shape))
        velocity, points = 0.1 * random(device, 2, ndim, *grid.shape), 0.5 + 0.2 * random(device, ndim, 6)
        image, positions = random(device, *shape), pixels(shape, device) + random(device, ndim, *shape)
        return {
            "velocity": (lt.VelocityField(grid), velocity, points),
            "flow": (lt.Flow(grid), velocity, points),
            "smooth flow": (lt.Flow(grid, 1, smooth=True), velocity, points),
            "cubic": (lt.Transport(), image, positions),
            "linear": (lt.Transport("linear"), image, positions),
            "continuity": (lt.Continuity(2), image, positions),
            "warp": (lt.Warp(shape, steps=1), image, velocity),
            "warp with continuity": (lt.Warp(shape, lt.Continuity(1), steps=1), image, velocity),
        }[request.param]

    return build


@pytest.mark.parametrize("shape", [(4, 5), (4, 2, 3)])
def test_first_and_second_derivatives_in_both_modes(example, shape):
    module, *inputs = example(shape)
    inputs = [tensor.requires_grad_() for tensor in inputs]
    options = {"fast_mode": True, "nondet_tol": 1e-12}
    assert torch.autograd.gradcheck(module, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(module, inputs, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_batch_and_vmap_give_what_a_loop_gives(example, shape):
    items = [example(shape) for _ in range(3)]
    module, (first, second) = items[0][0], (torch.stack([item[k] for item in items]) for k in (1, 2))
    loop = torch.stack([torch.stack([module(a, b) for b in second]) for a in first])
    assert_equal(module(first[:, None], second), loop)
    assert_equal(module(first, second[:, None]), loop.transpose(0, 1))
    assert_equal(torch.func.vmap(module)(first, second), loop[range(3), range(3)])
    assert_equal(torch.func.vmap(module, (None, 0))(first[0], second), loop[0])
    assert_equal(torch.func.vmap(module, (0, None))(first, second[0]), loop[:, 0])


def test_jvp_and_vjp_are_transposes(example):
    module, first, second = example(SHAPES[0])
    tangent = torch.randn_like(second)
    value, pushed = torch.func.jvp(lambda x: module(first, x), (second,), (tangent,))
    cotangent = torch.randn_like(value)
    (pulled,) = torch.func.vjp(lambda x: module(first, x), second)[1](cotangent)
    assert_equal(value, module(first, second))
    assert_equal((pushed * cotangent).sum(), (pulled * tangent).sum())


def test_copies_and_modes_change_nothing(example, device):
    module, *inputs = example(SHAPES[0])
    inputs = [tensor.float() for tensor in inputs]
    expected = module(*inputs)
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), module.to(device).double()):
        twin.load_state_dict(module.state_dict())
        assert_equal(twin(*inputs), expected, 1e-6)
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast(device.type), torch.device("meta")):
        with mode:
            found = module(*inputs)
        assert_equal(found, expected, 1e-6)
    assert module(*(tensor.bfloat16() for tensor in inputs)).dtype == torch.float32


@pytest.mark.slow
@pytest.mark.parametrize("pde", [lt.Transport(), lt.Continuity(2)])
def test_the_chain_compiles_to_one_graph(pde, device):
    warp, projector = lt.Warp((8, 9), pde, steps=1), lt.Projector(lt.ParallelBeam([0, 40], 12), (8, 9))
    image, velocity = random(device, 8, 9), (0.1 * random(device, 2, 2, 4, 4)).requires_grad_()

    def chain(image, velocity):
        return projector(warp(image, velocity))

    values = [f(image, velocity) for f in (chain, torch.compile(chain, fullgraph=True, backend="aot_eager"))]
    assert_equal(*values)
    assert_equal(*(torch.autograd.grad(value.square().sum(), velocity)[0] for value in values))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.Transport("bicubic"), "cubic"),
        (lambda: lt.Continuity(0), "at least 1"),
        (lambda: lt.Warp((4, 4), "flow"), "transport"),
        (lambda: lt.Warp((4,)), "rows, columns"),
        (lambda: lt.Warp((4, 4), pixel_size=(1, -1)), "pixel_size"),
        (lambda: lt.Warp((4, 4))(torch.ones(4, 4), torch.ones(2, 4, 4)), "time nodes"),
        (lambda: lt.Transport()(torch.ones(4, 5), torch.ones(4, 5, 2)), "positions"),
        (lambda: lt.Transport()(torch.ones(3, 4, 5), torch.ones(2, 2, 4, 5)), "batch axes"),
        (lambda: lt.Flow(lt.Grid.of_image((4, 4)))(torch.ones(1, 2, 4, 4), torch.ones(5, 2)), "components first"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_second_derivative_where_the_positions_depend_on_the_image(device):
    def chain(image):
        return lt.Transport("linear")(image, pixels((4, 5), device) + image.sin())

    image = random(device, 4, 5).requires_grad_()
    first, again = (torch.autograd.grad(chain(image).sum(), image, create_graph=graph)[0] for graph in (False, True))
    assert_equal(again, first)
    assert torch.autograd.gradgradcheck(chain, [image], fast_mode=True, nondet_tol=1e-12)


def test_batched_gradients_checkpoints_traces_and_changes_in_place(example):
    module, first, second = example(SHAPES[0])
    value = module(first, second.requires_grad_())
    pulls = torch.randn_like(value.expand(2, *value.shape))
    each = [torch.autograd.grad(value, second, pull, retain_graph=True)[0] for pull in pulls]
    assert_equal(torch.autograd.grad(value, second, pulls, is_grads_batched=True)[0], torch.stack(each))
    doubled = checkpoint(module, first, second, use_reentrant=False).mul_(2)
    assert_equal(torch.autograd.grad(doubled, second, pulls[0])[0], 2 * each[0])
    assert_equal(make_fx(module)(2 * first, 2 * second.detach())(first, second), value)


def test_continuity_counts_the_particles_of_each_item_alone(device):
    images, positions = random(device, 3, 6, 7), pixels((6, 7), device)
    positions = torch.stack([2 * positions, positions, 1.99 * positions - 1])
    assert_equal(lt.Continuity()(images, positions), torch.stack([*map(lt.Continuity(), images, positions)]))


def test_a_training_step_keeps_a_few_images_for_its_backward_pass(device):
    """The positions and the spline; not every Runge–Kutta stage."""
    if engine_for(device) == "plain" or library.load_library() is None:
        pytest.skip("there are no kernels")
    image, velocity, kept = random(device, 4, 16, 16, 16), random(device, 4, 1, 3, 8, 8, 8).requires_grad_(), {}
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.setdefault(t.untyped_storage(), t), lambda t: t):
        lt.Warp((16, 16, 16))(image, velocity)
    assert sum(storage.nbytes() for storage in kept) < 2 * (3 + 1) * image.nbytes
