"""The solve: from the coarsest level to the finest, and from a large weight down to the wanted one."""

import math
import time
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lddmm_torch.objective.misfit import DATA_FACTOR
from lddmm_torch.objective.penalty import Penalty, Smoothness
from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.objective.unknowns import Layout, weight_unit
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.reconstruction.affine_start import start_of
from lddmm_torch.reconstruction.evidence import count_freedoms, likeliest_weight
from lddmm_torch.reconstruction.progress import Callback, Checkpoint, Progress, Step
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task

# Weights here are in the curvature's units; `weight_unit` converts them.
FIRST_WEIGHT = 1e4
WEIGHT_STEP = 5.0
# A coarse level's misfit is partly its own discretisation error. Fitting that leaves deformations which the finer
# levels cannot see, and so never undo. Its weight therefore stays above this multiple of its squared residual.
COARSE_FLOOR = 0.1
COARSE_TOLERANCE = 0.02
COARSE_CG_TOLERANCE = 0.1  # products are cheap there, and rougher steps end in local minima more often
PASSING_TOLERANCE, PASSING_STEPS = 0.1, 3  # for a weight on the way

AUTO_RANGE = (1.5, 1e6)
AUTO_ROUNDS, AUTO_SETTLED = 8, 1.25
OVERRELAXATION = 1.5  # the plain update covers only about half of the way to its fixed point
FREEDOM_EXPONENT = 0.25  # between counts, γ is taken to grow as this power of 1 / weight
RECOUNT = 0.98 * WEIGHT_STEP  # γ is counted anew after a whole step of the weight, however that was rounded
# As the flow's largest change of volume passes the first of these, the weight falls in smaller steps. At half of the
# second it stays, and beyond that, where the map is about to fold, it rises.
HIGH_STRAIN, MAX_STRAIN, CAUTIOUS_STEP = 5.0, 60.0, 2.0
LARGE_PIXELS = 2**19  # a larger image updates its weight only once, with the γ of its last level below this size


class _Interrupted(Exception):
    pass


class Multilevel:
    """One solve. `weight=None` chooses the weight from the data."""

    def __init__(
        self, task: Task, layouts: list[Layout], solver: GaussNewton, weight: float | None, callback: Callback | None
    ) -> None:
        self.task, self.layouts, self.solver, self.wanted, self.callback = task, layouts, solver, weight, callback
        self.unit = weight_unit(task.regularizer)
        self.began = time.perf_counter()
        self.history: list[Step] = []
        small = [math.prod(layout.image.shape) <= LARGE_PIXELS for layout in layouts]
        self.counting_level = max(sum(small) - 1, 0)
        self.counted, self.counted_at = 0.0, 0.0  # γ, and the weight at which it was counted
        self.recycler: Recycler | None = None
        # The state of the level at work:
        self.level: int
        self.problem: Problem
        self.iterate: Iterate

    def run(self, start: Checkpoint | None) -> Solution:
        """Solve the levels after `start`; the finest always."""
        if start is None:
            weight = max(FIRST_WEIGHT * self.unit, self.wanted or 0)
            start = Checkpoint(-1, start_of(self.task, self.layouts[0]), weight, None, ())
        self.history = list(start.history)
        try:
            for level in range(min(start.level + 1, len(self.layouts) - 1), len(self.layouts)):
                self._enter(level, start)
                status = self._solve_level()
                start = self._checkpoint()
                self._report(self.history[-1] if self.history else self._step(0, 0.0), start)
        except _Interrupted:
            status = Status.INTERRUPTED
            if self.level < len(self.layouts) - 1:
                self._enter(len(self.layouts) - 1, self._checkpoint())
        point, penalty = self.iterate.point, self.iterate.penalty
        return Solution(self.task, self.layouts[-1], self.problem.pde, point, penalty, status, tuple(self.history))

    def _enter(self, level: int, start: Checkpoint) -> None:
        problem = self.task.level(self.layouts[level], start.deformation)
        continues = self.recycler is not None and problem.inherit(self.problem)
        self.level, self.problem = level, problem
        self.iterate = self.problem.evaluate(self._point(start), Smoothness(start.weight))
        if not continues and not self.task.source:  # a source's penalty changes its curvature at every step
            self.recycler = Recycler(self.iterate.point)
        if level == len(self.layouts) - 1:
            # What the coarser levels fitted may have been nothing but their own discretisation error.
            undeformed = float(self.problem.misfit(self.problem.template).square().sum())
            if undeformed < self.iterate.squared_residual:
                still = self.problem.evaluate(torch.zeros_like(self.iterate.point), self.iterate.penalty)
                self.iterate = min(self.iterate, still, key=lambda iterate: iterate.squared_residual)

    def _point(self, start: Checkpoint) -> Tensor:
        return self.problem.unknowns.pack(start.deformation.velocity, start.deformation.affine)

    def _solve_level(self) -> Status:
        finest = self.level == len(self.layouts) - 1
        rough = self._loosened(COARSE_TOLERANCE)
        floor = COARSE_FLOOR * self.unit
        if self.wanted is not None:
            return self._descend(self.wanted, self.solver) if finest else self._descend(self.wanted, rough, floor)
        if not finest or self.level == 0:
            status = self._descend(AUTO_RANGE[0] * self.unit, rough, floor)
        if finest:
            return self._choose_weight()
        if self.level == self.counting_level:
            self._count_freedoms()
        return status

    def _choose_weight(self) -> Status:
        """Alternate a few steps with an update of the weight, until neither has anything left to do."""
        brief = replace(self.solver, max_iterations=PASSING_STEPS, cg_tolerance=min(self.solver.cg_tolerance, 0.2))
        status = self._minimize(self._weight, replace(self.solver, max_iterations=1))
        large = self.counting_level < self.level
        least, most = (bound * self.unit for bound in AUTO_RANGE)
        for _ in range(1 if large else AUTO_ROUNDS):
            weight = self._weight
            if not self.counted or not (large or 1 / RECOUNT < self.counted_at / weight < RECOUNT):
                self._count_freedoms()
            freedoms = self.counted * (self.counted_at / weight) ** FREEDOM_EXPONENT
            factor = (likeliest_weight(self.problem, self.iterate, freedoms) / weight) ** OVERRELAXATION
            if (strain := self._strain()) > MAX_STRAIN:
                least = weight * CAUTIOUS_STEP
            fall = WEIGHT_STEP if strain < HIGH_STRAIN else CAUTIOUS_STEP if strain < MAX_STRAIN / 2 else 1
            wanted = min(max(weight * min(max(factor, 1 / fall), WEIGHT_STEP), least), most)
            if 1 / AUTO_SETTLED < wanted / weight < AUTO_SETTLED:
                if status is Status.CONVERGED:
                    return status
                wanted = weight
            status = self._minimize(wanted, self.solver if large else brief)
        return status if status is Status.CONVERGED else self._minimize(self._weight, self.solver)

    def _count_freedoms(self) -> None:
        self.counted, self.counted_at = count_freedoms(self.problem, self.iterate), self._weight

    def _descend(self, wanted: float, solver: GaussNewton, floor: float = 0.0) -> Status:
        """Lower the weight step by step, since a weak weight far from the fit ends in a local minimum."""
        while True:
            weight = max(wanted, min(self._weight, floor * self.iterate.squared_residual))
            if weight * WEIGHT_STEP * 1.5 >= self._weight:
                return self._minimize(weight, solver)
            self._minimize(
                self._weight / WEIGHT_STEP, replace(solver, tolerance=PASSING_TOLERANCE, max_iterations=PASSING_STEPS)
            )

    def _strain(self) -> float:
        """The largest factor by which the flow grows or shrinks a volume."""
        whole = self.problem.unknowns.deformation(self.iterate.point)
        flow = replace(whole, affine=torch.zeros_like(whole.affine))
        return 1 / max(min(float(flow.jacobian_determinant(way).min()) for way in (False, True)), 1e-6)

    def _minimize(self, weight: float, solver: GaussNewton) -> Status:
        if self.level < len(self.layouts) - 1:
            solver = replace(solver, cg_tolerance=min(solver.cg_tolerance, COARSE_CG_TOLERANCE))
        penalty = self._penalty(weight)
        self.iterate = replace(self.iterate, penalty=penalty)
        rounding = DATA_FACTOR * (4 * torch.finfo(self.iterate.point.dtype).eps) ** 2
        evaluate = partial(self.problem.evaluate, penalty=penalty)
        return solver.minimize(evaluate, self.iterate, self._observe, rounding, self.recycler)[1]

    def _loosened(self, tolerance: float) -> GaussNewton:
        return replace(self.solver, tolerance=max(self.solver.tolerance, tolerance))

    def _penalty(self, weight: float) -> Penalty:
        return Smoothness(weight)

    @property
    def _weight(self) -> float:
        return self.iterate.penalty.weight

    def _observe(self, iterate: Iterate, cg_iterations: int, length: float) -> None:
        self.iterate = iterate
        self.history.append(self._step(cg_iterations, length))
        self._report(self.history[-1], None)

    def _step(self, cg_iterations: int, length: float) -> Step:
        misfit = math.sqrt(self.iterate.squared_residual / (2 * DATA_FACTOR))
        shape, seconds = self.layouts[self.level].image.shape, time.perf_counter() - self.began
        return Step(self.level, shape, self._weight, self.iterate.value, misfit, cg_iterations, length, seconds)

    def _report(self, step: Step, checkpoint: Checkpoint | None) -> None:
        if self.callback is not None and self.callback(Progress(step, len(self.layouts), checkpoint)) is True:
            raise _Interrupted

    def _checkpoint(self) -> Checkpoint:
        x = self.iterate.point
        deformation = self.problem.unknowns.deformation(x)
        return Checkpoint(self.level, deformation, self._weight, self.problem.source(x), tuple(self.history))
