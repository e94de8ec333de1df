"""The solve: from the coarsest level to the finest, and from a large weight down to the wanted one."""

import math
import time
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch._separable import resize
from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.misfit import DATA_FACTOR
from lddmm_torch.objective.penalty import Penalty, Smoothness
from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.objective.unknowns import Layout, weight_unit
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.reconstruction.affine_start import start_of
from lddmm_torch.reconstruction.evidence import count_freedoms, likeliest_weight
from lddmm_torch.reconstruction.progress import Callback, Checkpoint, Progress, Step
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task

# Weights here are in the curvature's units; `weight_unit` converts them.
FIRST_WEIGHT = 1e4
AUTO_RANGE = (0.3, 1e6)
WEIGHT_STEP = 5.0
# A coarse level's misfit is partly its own discretisation error. Fitting that leaves deformations which the finer
# levels cannot see, and so never undo. Its weight therefore stays above this multiple of its squared residual.
COARSE_FLOOR = 0.03
COARSE_TOLERANCE = 0.02
PASSING = {"tolerance": 0.1, "max_iterations": 3}  # for a weight on the way
AUTO_ROUNDS, AUTO_SETTLED = 5, 1.3
PROBED_PIXELS = 2**19  # larger levels keep the last count of freedoms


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
        self.freedoms: float | None = None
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
        self.level = level
        self.problem = self.task.level(self.layouts[level], start.deformation)
        self.iterate = self.problem.evaluate(self._point(start), self._first_penalty(start.weight))

    def _point(self, start: Checkpoint) -> Tensor:
        return self.problem.unknowns.pack(start.deformation.velocity, start.deformation.affine)

    def _first_penalty(self, weight: float) -> Penalty:
        return Smoothness(weight)

    def _solve_level(self) -> Status:
        if self.level < len(self.layouts) - 1:
            coarse = replace(self.solver, tolerance=max(self.solver.tolerance, COARSE_TOLERANCE))
            wanted = self.wanted or (self._likeliest() if self.history else AUTO_RANGE[0] * self.unit)
            return self._descend(wanted, coarse, COARSE_FLOOR * self.unit)
        if self.wanted is not None:
            return self._descend(self.wanted, self.solver)
        passing = replace(self.solver, tolerance=max(self.solver.tolerance, COARSE_TOLERANCE))
        if len(self.layouts) == 1:
            self._descend(AUTO_RANGE[0] * self.unit, passing, COARSE_FLOOR * self.unit)
        else:
            self._minimize(self._weight, replace(passing, max_iterations=1))
        for _ in range(AUTO_ROUNDS):
            wanted = self._likeliest()
            if abs(math.log(wanted / self._weight)) < math.log(AUTO_SETTLED):
                break
            self._minimize(wanted, passing)
        return self._minimize(wanted, self.solver)

    def _descend(self, wanted: float, solver: GaussNewton, floor: float = 0.0) -> Status:
        """Lower the weight step by step, since a weak weight far from the fit ends in a local minimum."""
        while True:
            weight = max(wanted, min(self._weight, floor * self.iterate.squared_residual))
            if weight * WEIGHT_STEP * 1.5 >= self._weight:
                return self._minimize(weight, solver)
            self._minimize(self._weight / WEIGHT_STEP, replace(solver, **PASSING))

    def _likeliest(self) -> float:
        if self.freedoms is None or math.prod(self.layouts[self.level].image.shape) <= PROBED_PIXELS:
            self.freedoms = count_freedoms(self.iterate, seed=len(self.history))
        wanted = likeliest_weight(self.problem, self.iterate, self.freedoms)
        low, high = (bound * self.unit for bound in AUTO_RANGE)
        return min(max(wanted, self._weight / WEIGHT_STEP, low), self._weight * WEIGHT_STEP, high)

    def _minimize(self, weight: float, solver: GaussNewton) -> Status:
        penalty = self._penalty(weight)
        self.iterate = replace(self.iterate, penalty=penalty)
        rounding = DATA_FACTOR * (4 * torch.finfo(self.iterate.point.dtype).eps) ** 2
        _, status = solver.minimize(lambda x: self.problem.evaluate(x, penalty), self.iterate, self._observe, rounding)
        return status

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
