"""Gradients through the solve, by the implicit function theorem."""

from typing import Any

import torch
from torch import Tensor

from lddmm_torch.deformation import Continuity, Transport
from lddmm_torch.model.operators import measure
from lddmm_torch.model.problem import Problem
from lddmm_torch.model.task import Task
from lddmm_torch.optim.cg import Limits, conjugate_gradient
from lddmm_torch.optim.linear import pull_back
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.precision import full_precision
from lddmm_torch.solve.differenced import warp_by_differences
from lddmm_torch.solve.solution import Solution
from lddmm_torch.tensors import from_host

# The tolerances are shares of a squared error, so the gradients are good to about 3 % and 0.1 %.
GAUSS_NEWTON_LIMITS, HESSIAN_LIMITS = Limits(1e-3, 200), Limits(1e-6, 40)


def differentiable_point(solution: Solution, task: Task, weights: Tensor | None) -> Tensor:
    """The minimisers x (B, size), as a function of whatever requires grad in `task` and `weights` (B,).

    At x the objective's gradient G(x, θ) vanishes, so dx = -H⁻¹ ∂G/∂θ dθ. The graph is that of one evaluation of G,
    however many steps the solve took.
    """
    gradient, x = _gradient(solution, task, weights)
    return _Minimizer.apply(gradient, x.detach(), solution)


def _gradient(solution: Solution, task: Task, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    problem, x = solution.problem(task)
    with torch.no_grad():
        penalty = solution.iterate().penalty
    # The source's prior is concave in places, where only its convex bound leaves a positive Hessian.
    value = _residual(problem, x.requires_grad_()).square().sum() / 2 + penalty.value(x, convex=task.source).sum()
    if weights is not None:
        changes = weights.to(x) / from_host(solution.weights, x) - 1
        value = value + changes @ problem.model.parts(penalty.precision * x.square())[0].sum(1) / 2
    return torch.autograd.grad(value, x, create_graph=True)[0], x


def _residual(problem: Problem, x: Tensor) -> Tensor:
    """A smooth velocity is for exact gradients, and a PDE of the user's may have parameters."""
    model, layout = problem.model, problem.model.space.layout
    if layout.smooth or layout.parts is not None or type(model.pde) not in (Transport, Continuity):
        return problem.residual(x)
    _, on_image, on_views = model.parts(x)
    image = model.on_image(warp_by_differences(model.deformation(x), model.template, model.pde), on_image)
    return problem.misfit.compare(model.on_views(measure(model.operators[0], image, layout.image.ndim), on_views))


class _Minimizer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, x: Tensor, solution: Solution) -> Tensor:
        ctx.solution = solution
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        with full_precision(cotangent.device):
            size = cotangent.abs().amax(1, keepdim=True).clamp(min=torch.finfo(cotangent.dtype).tiny)
            return -size * _solve_with_hessian(ctx.solution, cotangent / size), None, None


def _solve_with_hessian(solution: Solution, rhs: Tensor) -> Tensor:
    """H⁻¹ rhs, for the full Hessian, since the residual is not zero.

    Its products are slow, so the Gauss–Newton matrix, whose products are fast, preconditions it. That matrix alone
    has to do for a multilinear velocity, whose curvature sits in kinks that autograd does not see: without them the
    Hessian is often not even positive.
    """
    iterate = solution.iterate()

    def approximate(residual: Tensor) -> Tensor:
        return solve_linear(iterate, residual, Request([GAUSS_NEWTON_LIMITS] * len(rhs))).x

    if not solution.layout.smooth:
        return approximate(rhs)
    with torch.enable_grad():
        gradient, x = _gradient(solution, solution.task, None)
    exact = conjugate_gradient(
        lambda direction: pull_back([gradient], [x], [direction])[0], rhs, approximate, [HESSIAN_LIMITS] * len(rhs)
    )
    if all(exact.iterations):
        return exact.x
    # With negative curvature at once, x is no minimum.
    return torch.where(from_host(exact.iterations, rhs)[:, None] > 0, exact.x, approximate(rhs))
