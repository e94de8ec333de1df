"""Gradients through the solve, by the implicit function theorem."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.objective.linear import pull_back
from lddmm_torch.optim import GaussNewton
from lddmm_torch.optim.cg import conjugate_gradient
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.tensors import without_autocast

INNER = GaussNewton(cg_tolerance=1e-3, max_cg_iterations=200)
OUTER_TOLERANCE, OUTER_ITERATIONS = 1e-6, 40


def differentiable_point(solution: Solution, task: Task, weight: float | Tensor) -> Tensor:
    """The minimiser x, as a function of whatever requires grad in `task` and `weight`.

    At x the objective's gradient G(x, θ) vanishes, so dx = -H⁻¹ ∂G/∂θ dθ. The graph is that of one evaluation of G,
    however many steps the solve took.
    """
    return _Minimizer.apply(_gradient(solution, task, weight)[0], solution)


def _gradient(solution: Solution, task: Task, weight: float | Tensor) -> tuple[Tensor, Tensor]:
    x = solution.point.detach().requires_grad_()
    problem = solution.problem(task)
    value = problem.residual(x).square().sum() / 2 + solution.penalty.value(x)
    value = value + (weight - solution.penalty.weight) * x[: problem.unknowns.size].square().sum() / 2
    return torch.autograd.grad(value, x, create_graph=True)[0], x


class _Minimizer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solution: Solution) -> Tensor:
        ctx.solution = solution
        return solution.point.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        solution: Solution = ctx.solution
        with without_autocast(cotangent.device):
            size = cotangent.abs().max().clamp(min=torch.finfo(cotangent.dtype).tiny)
            return -size * _solve_with_hessian(solution, cotangent / size), None


def _solve_with_hessian(solution: Solution, rhs: Tensor) -> Tensor:
    """H⁻¹ rhs, for the full Hessian, since the residual is not zero.

    Its products are slow, so the Gauss–Newton matrix, whose products are fast, preconditions it. That matrix alone
    has to do for a multilinear velocity, whose curvature sits in kinks that autograd does not see: without them the
    Hessian is often not even positive.
    """
    iterate = solution.iterate()

    def approximate(residual: Tensor) -> Tensor:
        return INNER.solve(iterate, residual).x

    if not solution.layout.smooth:
        return approximate(rhs)
    with torch.enable_grad():
        hessian = partial(pull_back, *_gradient(solution, solution.task, solution.penalty.weight))
    exact = conjugate_gradient(hessian, rhs, approximate, OUTER_TOLERANCE, OUTER_ITERATIONS)
    return exact.x if exact.iterations else approximate(rhs)  # negative curvature at once: x is no minimum
