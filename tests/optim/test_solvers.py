import math
from dataclasses import dataclass

import pytest
import torch
from torch.overrides import TorchFunctionMode

import lddmm_torch as lt
from lddmm_torch.optim.block_cg import block_cg
from lddmm_torch.optim.cg import IDLE, STEPS_AT_ONCE, KrylovSolution, Limits, conjugate_gradient
from lddmm_torch.optim.descent import descend
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.optim.recycling import Recycler


def spread_matrix(size, largest, device):
    vectors = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64, device=device))[0]
    return vectors * torch.logspace(0, largest, size, dtype=torch.float64, device=device) @ vectors.T


def solve_one(product, rhs, precondition, tolerance, max_iterations, keep=None):
    limits = [Limits(tolerance, max_iterations)]
    found = conjugate_gradient(lambda p: product(p[0])[None], rhs[None], precondition, limits, keep)
    return KrylovSolution(found.x[0], found.decreases[0], found.iterations[0])


def test_each_system_of_a_batch_stops_where_it_would_alone(device):
    matrices = torch.stack([spread_matrix(40, largest, device) for largest in (1, 4, 2, 2)])
    rhs = torch.randn(4, 40, dtype=torch.float64, device=device)
    rhs[2] = 0
    limits = [Limits(1e-3, 40), Limits(1e-6, 25), Limits(1e-3, 40), IDLE]
    found = conjugate_gradient(lambda p: (matrices @ p[..., None])[..., 0], rhs, torch.clone, limits)
    for item, limit in enumerate(limits):
        alone = solve_one(matrices[item].mv, rhs[item], torch.clone, limit.tolerance, limit.max_iterations)
        assert found.iterations[item] == alone.iterations
        torch.testing.assert_close(found.x[item], alone.x)
    assert len(set(found.iterations)) == 3


def test_cg_solves_an_ill_conditioned_system_in_as_many_steps_as_unknowns(device):
    matrix, rhs = spread_matrix(30, 8, device), torch.randn(30, dtype=torch.float64, device=device)
    found = solve_one(matrix.mv, rhs, torch.clone, 0, 30)
    exact = torch.linalg.solve(matrix, rhs)
    torch.testing.assert_close(found.x, exact, rtol=1e-5, atol=1e-7)
    assert found.decrease == pytest.approx(float(rhs @ exact) / 2)


@pytest.mark.parametrize("tolerance", [0.5, 0.01])
def test_cg_is_not_fooled_by_a_plateau(tolerance, device):
    matrix = spread_matrix(200, 5, device)
    rhs = torch.linalg.cholesky(matrix) @ torch.randn(200, dtype=torch.float64, device=device)
    found = solve_one(matrix.mv, rhs, torch.clone, tolerance, 200)
    assert float(rhs @ torch.linalg.solve(matrix, rhs)) / 2 <= (1 + tolerance) * found.decrease
    assert found.iterations < 200


def test_cg_returns_zero_for_a_zero_right_hand_side(device):
    found = solve_one(torch.clone, torch.zeros(4, device=device), torch.clone, 0.1, 10)
    assert found.iterations == 0
    assert not found.x.any()


def test_recycled_curvature_shortens_the_next_solve(device):
    factors = 30 * torch.randn(200, 12, dtype=torch.float64, device=device)
    matrix = factors @ factors.T + torch.eye(200, device=device)
    first, second = (matrix @ torch.randn(200, 2, dtype=torch.float64, device=device)).T
    recycler = Recycler(first)
    solve_one(matrix.mv, first, torch.clone, 1e-8, 200, keep=recycler.add)
    fresh = solve_one(matrix.mv, second, torch.clone, 1e-4, 200)
    found = solve_one(matrix.mv, second, recycler.preconditioner(torch.ones_like(first)[None]), 1e-4, 200)
    assert found.iterations <= fresh.iterations / 2
    assert found.decrease == pytest.approx(fresh.decrease, rel=1e-4)


def test_the_recycler_keeps_the_last_vectors_and_stays_positive_in_single_precision(device):
    vectors = 1e5 * torch.randn(4, 100, device=device).repeat(10, 1)
    recycler = Recycler(vectors[0])
    recycler.add(0, vectors)
    assert recycler.added[0] > len(recycler.ring[0])
    precondition = recycler.preconditioner(torch.rand(1, 100, device=device) + 0.5)
    for vector in vectors[:4]:
        assert 0 < vector @ precondition(vector[None])[0] < 1e-3 * (vector @ vector)


@dataclass
class Rosenbrock:
    point: torch.Tensor
    sign: float = 1.0
    metric = 1e-3

    def __post_init__(self):
        def residual(x):
            return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

        self.jacobian = torch.func.jacrev(residual)(self.point)
        self.value = float(residual(self.point).square().sum() / 2) + 1
        self.gradient = self.sign * self.jacobian.T @ residual(self.point)

    def hessian(self, direction):
        return self.jacobian.T @ self.jacobian @ direction


class Rosenbrocks:
    def __init__(self, point):
        self.point, self.items = point, [Rosenbrock(x) for x in point]
        self.values, self.gradient = [q.value for q in self.items], torch.stack([q.gradient for q in self.items])
        self.metric = torch.full_like(point, Rosenbrock.metric)

    def hessian(self, directions):
        return torch.stack([q.hessian(p) for q, p in zip(self.items, directions, strict=True)])

    def own_solution(self, rhs, request):
        return None


@pytest.fixture
def start(device):
    return torch.tensor([-1.2, 1.0], dtype=torch.float64, device=device)


def test_gauss_newton_descends_to_the_minimum_of_rosenbrock(start):
    values = []
    end, status = lt.GaussNewton(1e-12, 100).minimize(
        Rosenbrock, Rosenbrock(start), lambda q, *_: values.append(q.value)
    )
    assert status == "converged"
    assert values == sorted(values, reverse=True)
    torch.testing.assert_close(end.point, torch.ones_like(start))


def test_in_lockstep_each_item_takes_its_own_steps(start):
    starts = torch.stack([start, -2 * start, 3 * start, start])
    settings, steps = [lt.GaussNewton(1e-12, 100), lt.GaussNewton(1e-3, 100), lt.GaussNewton(1e-12, 3), None], []
    end, statuses = descend(Rosenbrocks, Rosenbrocks(starts), settings, lambda _, *step: steps.append(step))
    for item, solver in enumerate(settings[:3]):
        own = []
        alone, status = solver.minimize(Rosenbrock, Rosenbrock(starts[item]), lambda _, *s, own=own: own.append(s))
        assert statuses[item] == status
        assert [step[2] for step in steps if step[0] == item] == pytest.approx([length for _, length in own])
        torch.testing.assert_close(end.point[item], alone.point)
    assert torch.equal(end.point[3], start)


def test_a_solve_that_is_cut_short_says_so(start):
    assert lt.GaussNewton(1e-12, 2).minimize(Rosenbrock, Rosenbrock(start))[1] == "max_iterations"


@pytest.mark.parametrize("sign", [-1, float("nan")])
def test_a_wrong_gradient_is_never_convergence(start, sign):
    end, status = lt.GaussNewton().minimize(Rosenbrock, Rosenbrock(start, sign))
    assert status == "line_search_failed"
    assert end.point is start


class HostReads(TorchFunctionMode):
    """Counts the calls that wait for a GPU: those that read a value, or whose output's size depends on values."""

    NAMES = frozenset(
        {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "numpy", "cpu", "nonzero", "tensor"}
    )
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in self.NAMES
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("options", [{}, {"pde": "continuity"}, {"source": True}], ids=str)
def test_cg_on_a_device_does_not_wait_at_each_step(options, scan, monkeypatch):
    monkeypatch.setenv("LDDMM_KERNELS", "device")
    template, sinogram, projector, _ = scan()
    iterate = lt.reconstruct(template, sinogram, projector, weight=30, **options)._solution.iterate()
    rhs = torch.randn_like(iterate.gradient)
    request = Request([Limits(0, 12)], recycler=Recycler(rhs))
    solve_linear(iterate, iterate.gradient, request)
    with HostReads() as reads:
        assert solve_linear(iterate, rhs, request).iterations == [12]
        assert block_cg(iterate.hessians, rhs[:, None], iterate.metric, 12, [0])[1] == [12]
    assert reads.count == 2 * math.ceil(12 / STEPS_AT_ONCE) < 2 * 12


def test_steps_that_were_taken_without_waiting_change_nothing(monkeypatch):
    matrices = torch.stack([spread_matrix(40, largest, "cpu") for largest in (1, 3, 2, 2)])
    matrices[2] -= 20 * torch.eye(40)
    rhs, ones = torch.randn(4, 2, 40, dtype=torch.float64), torch.ones(4, 40, dtype=torch.float64)

    def solves(mode):
        monkeypatch.setenv("LDDMM_KERNELS", mode)
        first, second, limits = Recycler(ones, 32), Recycler(ones, 32), [Limits(1e-3, 29)] * 3 + [IDLE]
        one = conjugate_gradient(lambda p: (p[:, None] @ matrices)[:, 0], rhs[:, 0], torch.clone, limits, first.add)
        x, steps = block_cg(lambda p: p @ matrices, rhs, ones, 17, [1e-3] * 4, [0, 1], second)
        return one.x, one.iterations, one.decreases, first.ring, x, steps, second.ring

    waiting = solves("off")
    torch.testing.assert_close(solves("device"), waiting, rtol=0, atol=0)
    torch.testing.assert_close(waiting[4][0], rhs[0] @ matrices[0].inverse(), rtol=0, atol=0.01)
    assert not waiting[4][2:].any()
