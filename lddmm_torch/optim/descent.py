"""Damped inexact Gauss–Newton on a batch in lockstep. Each item takes the steps that it would take alone."""

import math
from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.optim.cg import IDLE, Limits
from lddmm_torch.optim.line_search import Q, armijo
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.optim.secants import Secants
from lddmm_torch.tensors import inner

MAX_TRIALS = 10  # of the line search: the last step is at most a 500th of the first
# Once a step promises less than this share of the objective, the missing curvature is what slows the descent.
NEAR, NEAR_CG_TOLERANCE = 2e-3, 0.01


class Status(StrEnum):
    """Why a solve ended. Each member equals its string."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    LINE_SEARCH_FAILED = "line_search_failed"
    FOLDED = "folded"
    INTERRUPTED = "interrupted"


class Settings(Protocol):
    """As `GaussNewton` describes them."""

    @property
    def tolerance(self) -> float: ...

    @property
    def max_iterations(self) -> int: ...

    @property
    def cg_tolerance(self) -> float: ...

    @property
    def max_cg_iterations(self) -> int: ...


class _Course:
    """The numbers that steer one item. It is at work until it has a `status`."""

    def __init__(self, settings: Settings, eps: float, floor: float) -> None:
        self.settings, self.floor, self.tolerance = settings, floor, max(settings.tolerance, 16 * eps)
        self.cg_tolerance, self.damping, self.steps = settings.cg_tolerance, 0.0, 0
        self.negligible = 0.0  # a decrease of the objective
        self.status: Status | None = None

    def begin_step(self, value: float) -> Limits:
        if self.status is None and self.steps >= self.settings.max_iterations:
            self.status = Status.MAX_ITERATIONS
        if self.status is None and value <= self.floor:
            self.status = Status.CONVERGED
        if self.status is not None:
            return IDLE
        self.steps += 1
        self.negligible = self.tolerance * value + 2 * math.sqrt(self.floor * value)
        return Limits(self.cg_tolerance, self.settings.max_cg_iterations, self.cg_tolerance * self.negligible)

    def has_arrived(self, promised: float) -> bool:
        """So small a step may drown in rounding errors, and then there is nothing left to search for."""
        return 0 <= promised * (1 + self.damping) <= self.negligible

    def end_step(self, value: float, gain: float, promised: float, length: float) -> bool:
        """Judge a step that was taken, and tell whether the minimum is near."""
        if gain <= self.negligible and promised <= 4 * self.negligible:
            self.status = Status.CONVERGED
        elif promised < NEAR * value:
            self.cg_tolerance, self.damping = min(self.cg_tolerance, NEAR_CG_TOLERANCE), 0.0
            return True
        elif length < 1 or gain < promised / 4:
            self.damping = max(4 * self.damping, 1.0) / length
        elif gain > promised / 2:
            self.damping = self.damping / 4 if self.damping > 0.5 else 0.0
        return False


def descend(
    evaluate: Callable[[Tensor], Q],
    current: Q,
    settings: Sequence[Settings | None],
    observe: Callable[[Q, int, int, float], bool | None] | None = None,
    floor: float = 0.0,
    recycler: Recycler | None = None,
) -> tuple[Q, dict[int, Status]]:
    """Descend from `current`, which is `evaluate` at the start. An item without `settings` stays, and gets no status.

    `observe(quadratics, item, CG steps, step length)` follows each step, and stops that item by returning True.
    `floor` is the value that rounding errors alone would give. `recycler` carries curvature from step to step.
    """
    items, eps, secants = range(len(settings)), torch.finfo(current.point.dtype).eps, Secants()
    courses = {item: _Course(own, eps, floor) for item, own in enumerate(settings) if own is not None}
    while True:
        limits = [courses[item].begin_step(current.values[item]) if item in courses else IDLE for item in items]
        running = {item: course for item, course in courses.items() if course.status is None}
        if not running:
            return current, {item: course.status for item, course in courses.items() if course.status}
        request = Request(limits, [running[item].damping if item in running else 0.0 for item in items], recycler)
        direction, cg_steps = secants.directions(current.gradient, partial(solve_linear, current, request=request))
        slopes = inner(current.gradient, direction).flatten().tolist()
        arrived = {item: course.has_arrived(-slopes[item] / 2) for item, course in running.items()}
        trials = [0 if item not in running else 1 if arrived[item] else MAX_TRIALS for item in items]
        point, gradient, values = current.point, current.gradient, current.values
        current, lengths = armijo(evaluate, current, direction, slopes, trials)

        near = []
        for item, course in running.items():
            value, promised = current.values[item], -slopes[item] / 2
            if not lengths[item]:
                if arrived[item] or item not in secants.learned:
                    course.status = Status.CONVERGED if arrived[item] else Status.LINE_SEARCH_FAILED
            elif observe is not None and observe(current, item, cg_steps[item], lengths[item]) is True:
                course.status = Status.INTERRUPTED
            elif course.end_step(value, values[item] - value, promised, lengths[item]):
                near.append(item)
                continue
            secants.forget(item)
        if near:
            secants.add(near, current.point - point, current.gradient - gradient)
