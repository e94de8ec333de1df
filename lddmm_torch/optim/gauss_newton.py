"""Damped inexact Gauss–Newton."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from lddmm_torch.optim.cg import KrylovSolution, conjugate_gradient
from lddmm_torch.optim.line_search import armijo
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.optim.secants import Secants

MAX_TRIALS = 10
# Once a step promises less than this share of the objective, the missing curvature is what slows the descent.
NEAR, NEAR_CG_TOLERANCE = 2e-3, 0.01


class Status(StrEnum):
    """Why a solve ended. Each member equals its string."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    LINE_SEARCH_FAILED = "line_search_failed"
    FOLDED = "folded"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Request:
    """What `GaussNewton.solve` asks of CG."""

    metric: Tensor | float
    damping: float
    tolerance: float
    max_iterations: int
    negligible: float
    recycler: Recycler | None


class Quadratic(Protocol):
    """An objective near `point`: its value, its gradient, and a positive definite stand-in for its Hessian."""

    @property
    def point(self) -> Tensor: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Tensor: ...

    @property
    def metric(self) -> Tensor | float:
        """A positive diagonal, which preconditions CG and measures the steps for damping."""

    def hessian(self, direction: Tensor) -> Tensor: ...

    def own_solution(self, rhs: Tensor, request: Request) -> KrylovSolution | None:
        """The same as CG over `hessian`, if there is a faster way to it."""


Q = TypeVar("Q", bound=Quadratic)


@dataclass(frozen=True)
class GaussNewton:
    """Settings of the solver.

    It has converged when a step lowers the objective by less than `tolerance` times its value, and the quadratic model
    promised little more. `max_iterations` counts the steps for one level and weight. `cg_tolerance` is the share of
    the model's decrease that CG may leave. Close to the minimum, the steps are corrected by BFGS updates, since
    Gauss–Newton alone converges slowly where the residual is not zero.
    """

    tolerance: float = 2e-3
    max_iterations: int = 100
    cg_tolerance: float = 0.5
    max_cg_iterations: int = 100

    def __post_init__(self) -> None:
        for name in ("tolerance", "cg_tolerance"):
            if not 0 <= getattr(self, name) < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, not {getattr(self, name)}.")
        for name in ("max_iterations", "max_cg_iterations"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name} must be at least 1, not {getattr(self, name)}.")

    def solve(
        self,
        quadratic: Quadratic,
        rhs: Tensor,
        damping: float = 0.0,
        negligible: float = 0.0,
        recycler: Recycler | None = None,
    ) -> KrylovSolution:
        """Solve (H + damping · metric) x = rhs by CG, leaving a `negligible` decrease of the quadratic."""
        metric, limits = quadratic.metric, (self.cg_tolerance, self.max_cg_iterations, negligible)
        if found := quadratic.own_solution(rhs, Request(metric, damping, *limits, recycler)):
            return found
        scale = (1 + damping) * metric

        def damped(direction: Tensor) -> Tensor:
            return quadratic.hessian(direction) + damping * metric * direction

        hessian = damped if damping else quadratic.hessian
        precondition = recycler.preconditioner(scale) if recycler and recycler.added else lambda r: r / scale
        return conjugate_gradient(hessian, rhs, precondition, *limits, recycler.add if recycler else None)

    def minimize(
        self,
        evaluate: Callable[[Tensor], Q],
        current: Q,
        observe: Callable[[Q, int, float], None] | None = None,
        floor: float = 0.0,
        recycler: Recycler | None = None,
    ) -> tuple[Q, Status]:
        """Descend from `current`, which is `evaluate` at the start.

        `observe(quadratic, CG steps, step length)` follows each step.
        `floor` is the value that rounding errors alone would give. `recycler` carries curvature from step to step.
        """
        tolerance = max(self.tolerance, 16 * torch.finfo(current.point.dtype).eps)
        damping, secants, inner = 0.0, Secants(), self
        for _ in range(self.max_iterations):
            if current.value <= floor:
                return current, Status.CONVERGED
            negligible = tolerance * current.value + 2 * math.sqrt(floor * current.value)
            solve = partial(
                inner.solve, current, damping=damping, negligible=inner.cg_tolerance * negligible, recycler=recycler
            )
            direction, cg_iterations = secants.direction(current.gradient, solve)
            promised = -float(current.gradient @ direction) / 2
            # So small a step may drown in rounding errors, and then there is nothing left to search for.
            arrived = 0 <= promised * (1 + damping) <= negligible
            trials = 1 if arrived else MAX_TRIALS
            found = armijo(evaluate, current.point, current.value, direction, -2 * promised, trials)
            if found is None:
                if secants and not arrived:
                    secants = Secants()
                    continue
                return current, Status.CONVERGED if arrived else Status.LINE_SEARCH_FAILED
            previous = current.point, current.gradient
            gain = current.value - found[0].value
            current, length = found
            if observe is not None:
                observe(current, cg_iterations, length)
            if gain <= negligible and promised <= 4 * negligible:
                return current, Status.CONVERGED
            if promised < NEAR * current.value:
                secants.add(current.point - previous[0], current.gradient - previous[1])
                inner = replace(self, cg_tolerance=min(self.cg_tolerance, NEAR_CG_TOLERANCE))
                damping = 0.0
                continue
            secants = Secants()
            if length < 1 or gain < promised / 4:
                damping = max(4 * damping, 1.0) / length
            elif gain > promised / 2:
                damping = damping / 4 if damping > 0.5 else 0.0
        return current, Status.MAX_ITERATIONS
