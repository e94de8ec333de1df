"""The solver's settings, and its use on a single objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from lddmm_torch.optim.cg import KrylovSolution, Limits
from lddmm_torch.optim.descent import Status, descend
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.optim.recycling import Recycler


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


Q = TypeVar("Q", bound=Quadratic)


class _BatchOfOne(Generic[Q]):
    def __init__(self, quadratic: Q) -> None:
        self.quadratic, self.point = quadratic, quadratic.point[None]

    @property
    def values(self) -> list[float]:
        return [self.quadratic.value]

    @property
    def gradient(self) -> Tensor:
        return self.quadratic.gradient[None]

    @property
    def metric(self) -> Tensor:
        metric = torch.as_tensor(self.quadratic.metric, dtype=self.point.dtype, device=self.point.device)
        return metric.expand_as(self.point)

    def hessian(self, direction: Tensor) -> Tensor:
        return self.quadratic.hessian(direction[0])[None]

    def own_solution(self, rhs: Tensor, request: Request) -> None:
        return None


@dataclass(frozen=True)
class GaussNewton:
    """Settings of the solver.

    It has converged when a step lowers the objective by less than `tolerance` times its value, and the quadratic model
    promised little more. `max_iterations` counts the steps for one level and weight. `cg_tolerance` is the share of
    the model's decrease that CG may leave. Close to the minimum, the steps are corrected by BFGS updates, since
    Gauss–Newton alone converges slowly where the residual is not zero.

    Where variances are fitted, `cg_tolerance` also sets how far they and the fit must have settled on each level.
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
        request = Request([Limits(self.cg_tolerance, self.max_cg_iterations, negligible)], [damping], recycler)
        found = solve_linear(_BatchOfOne(quadratic), rhs[None], request)
        return KrylovSolution(found.x[0], found.decreases[0], found.iterations[0])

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

        def follow(batch: _BatchOfOne[Q], _: int, cg_iterations: int, length: float) -> None:
            if observe is not None:
                observe(batch.quadratic, cg_iterations, length)

        end, statuses = descend(
            lambda x: _BatchOfOne(evaluate(x[0])), _BatchOfOne(current), [self], follow, floor, recycler
        )
        return end.quadratic, statuses[0]
