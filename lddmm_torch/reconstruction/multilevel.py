"""Solving: a batch goes in lockstep from the coarsest level to the finest, through the stages chosen for it."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.objective.misfit import DATA_FACTOR
from lddmm_torch.objective.motion import Layout
from lddmm_torch.objective.problem import Iterate
from lddmm_torch.optim import Status
from lddmm_torch.optim.descent import descend
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.reconstruction.affine_start import start_of
from lddmm_torch.reconstruction.allowances import Allowances
from lddmm_torch.reconstruction.fit import Fit, Schedule, advance
from lddmm_torch.reconstruction.progress import Step
from lddmm_torch.reconstruction.schedule import Level
from lddmm_torch.reconstruction.solution import Solution, Start
from lddmm_torch.reconstruction.stage import Stage, penalty_of, under_noise
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.tensors import column

# It gets an item, its latest step and, at the end of a level, the batch's state. It stops the item by returning True.
Listener = Callable[[int, Step, Start | None], bool]


class Plan(Protocol):
    """What chooses for one item."""

    def first_stage(self) -> Stage: ...

    def stages(self, fit: Fit, level: Level) -> Schedule: ...


class Multilevel:
    """One solve of a batch, with a plan for each item."""

    def __init__(self, task: Task, layouts: list[Layout], plans: Sequence[Plan], listener: Listener | None = None):
        self.allowances, self.layouts, self.plans, self.listener = Allowances(task), layouts, plans, listener
        self.began = time.perf_counter()
        self.statuses = [Status.MAX_ITERATIONS] * len(task)
        self.recycler: Recycler | None = None
        # The state of the level at work:
        self.level: int
        self.iterate: Iterate
        self.stages: list[Stage]
        self.histories: list[list[Step]]

    def run(self, start: Start | None = None, review: Callable[["Multilevel"], None] | None = None) -> None:
        """Solve the levels after `start`; the finest always. `review` may then change the choices."""
        if start is None:
            stages = [plan.first_stage() for plan in self.plans]
            start = Start(-1, start_of(self.allowances.task, self.layouts[0]), {}, stages, [()] * len(stages))
        last = len(self.layouts) - 1
        for index in range(min(start.level + 1, last), last + 1):
            if index < last and not self.at_work:
                continue
            self.enter(index, start)
            self._correct()
            self.follow_plans(self.at_work)
            for _ in range(self.allowances.rounds(finest=index == last)):
                if self._correct():
                    self.minimize({item: self.stages[item] for item in self.at_work})
            if index == last and review is not None and self.at_work:
                review(self)
            start = self._state()
            for item in self.at_work:
                self.report(item, self.histories[item][-1] if self.histories[item] else self.step(item), start)

    def follow_plans(self, items: Sequence[int]) -> None:
        """Take these items from where they are through their stages for the level at work."""
        pixels = [*(math.prod(layout.image.shape) for layout in self.layouts), 0]
        level = Level(self.level, *pixels[self.level : self.level + 2])
        self.follow({item: partial(self.plans[item].stages, level=level) for item in items})

    def follow(self, schedule_of: Mapping[int, Callable[[Fit], Schedule]]) -> None:
        """Solve the items' next stages together, until no schedule has one left."""
        fit = self.fit()
        schedules = {item: schedule_of[item](fit) for item in self.at_work if item in schedule_of}
        wanted = {item: stage for item, schedule in schedules.items() if (stage := next(schedule, None))}
        del fit  # it may hold gigabytes
        while wanted:
            self.minimize(wanted)
            fit, going = self.fit(), [item for item in self.at_work if item in wanted]
            wanted = {item: stage for item in going if (stage := advance(schedules[item], fit))}
            del fit

    def minimize(self, wanted: Mapping[int, Stage]) -> None:
        """Descend on the `wanted` stages. The other items stay."""
        if not wanted:
            return
        if self.task.terms or any(stage.mapped for stage in wanted.values()):  # their priors are relative to the noise
            fit = self.fit()
            wanted = {item: replace(stage, variance=fit.noise_variance(item)) for item, stage in wanted.items()}
            del fit
        self._set_stages([wanted.get(item, stage) for item, stage in enumerate(self.stages)])
        solvers = [wanted[item].solver if item in wanted else None for item in range(len(self.stages))]
        rounding = DATA_FACTOR * (4 * torch.finfo(self.iterate.point.dtype).eps) ** 2
        evaluate = partial(self.iterate.problem.evaluate, penalty=self.iterate.penalty)
        for item, status in descend(evaluate, self.iterate, solvers, self._observe, rounding, self.recycler)[1].items():
            self.statuses[item] = status

    def adopt(self, points: Tensor, better: Callable[[Iterate, int], bool]) -> list[int]:
        """Move the items to `points` for which that is `better`, and tell which they are."""
        rival = self.iterate.problem.evaluate(points, self.iterate.penalty)
        items = range(len(points))
        winners = [item for item in items if better(rival, item)]
        if len(winners) == len(points):
            self.iterate = rival
        elif winners:
            mixed = torch.where(column([item in winners for item in items], points) > 0, points, self.iterate.point)
            self.iterate = self.iterate.problem.evaluate(mixed, self.iterate.penalty)
        return winners

    def fit(self) -> Fit:
        return Fit(self.iterate, tuple(self.stages), tuple(self.statuses), self.bands, self.recycler)

    def solution(self) -> Solution:
        task = replace(self.task, pde=self.iterate.problem.model.pde)
        lists = tuple(self.stages), tuple(self.statuses), [tuple(history) for history in self.histories]
        return self.allowances.settled(Solution(task, self.layouts, self.iterate.point, *lists))

    @property
    def task(self) -> Task:
        return replace(self.allowances.task, mapped=any(stage.mapped for stage in self.stages))

    @property
    def at_work(self) -> list[int]:
        return [item for item, status in enumerate(self.statuses) if status is not Status.INTERRUPTED]

    def step(self, item: int, cg_iterations: int = 0, length: float = 0.0) -> Step:
        shape, seconds = self.layouts[self.level].image.shape, time.perf_counter() - self.began
        objective, misfit = self.iterate.values[item], self.iterate.misfits[item]
        return Step(self.level, shape, self.stages[item].weight, objective, misfit, cg_iterations, length, seconds)

    def report(self, item: int, step: Step, state: Start | None = None) -> bool:
        if stopped := self.listener is not None and self.listener(item, step, state):
            self.statuses[item] = Status.INTERRUPTED
        return stopped

    def enter(self, level: int, start: Start) -> None:
        self.level, self.stages, self.histories = level, list(start.stages), [list(h) for h in start.histories]
        task = self.task
        problem = task.level(self.layouts[level], start.deformation)
        self.bands = task.bands(problem.misfit.data)
        problem, model = under_noise(problem, self.bands, self.stages), problem.model
        continues = self.recycler is not None and problem.inherit(self.iterate.problem)
        vars(self).pop("iterate", None)  # it may hold gigabytes
        blocks = model.motion.blocks_of(start.deformation.velocity, start.deformation.affine)
        blocks |= {t.name: t.carried(start.blocks[t.name]) for t in model.terms if t.name in start.blocks}
        self.iterate = problem.evaluate(model.unknowns.join(blocks), penalty_of(model, self.stages))
        if not continues and not task.source:  # a source's prior changes its curvature at every step
            self.recycler = Recycler(self.iterate.point)
        if level == len(self.layouts) - 1 > start.level:
            # What the coarser levels fitted may have been nothing but their own discretisation error.
            squares, undeformed = (
                self.iterate.squared_residuals,
                problem.misfit(model.template).square().sum(1).tolist(),
            )
            if any(still < moved for still, moved in zip(undeformed, squares, strict=True)):
                zeros = torch.zeros_like(self.iterate.point)
                self.adopt(zeros, lambda still, i: max(still.squared_residuals[i], undeformed[i]) < squares[i])

    def _correct(self) -> bool:
        """Let the allowances learn from the present fit. If they change the task, enter this level anew."""
        if changed := bool(self.at_work) and self.allowances.update(self.fit()):
            self.enter(self.level, self._state())
        return changed

    def _set_stages(self, stages: list[Stage]) -> None:
        if any(stage.mapped for stage in stages) != self.task.mapped:
            self.enter(self.level, replace(self._state(), stages=stages))
            return
        current, problem = self.iterate, self.iterate.problem
        penalty = penalty_of(problem.model, stages)
        if changed := [item for item, stage in enumerate(stages) if stage.gains != self.stages[item].gains]:
            problem = under_noise(problem, self.bands, stages)
            problem.inherit(current.problem, but=changed)
            for item in changed if self.recycler else ():
                self.recycler.forget(item)  # type: ignore[union-attr]
            self.iterate = problem.evaluate(current.point, penalty, current.predicted)
        else:
            self.iterate = replace(current, penalty=penalty)
        self.stages = stages

    def _observe(self, iterate: Iterate, item: int, cg_iterations: int, length: float) -> bool:
        self.iterate = iterate
        self.histories[item].append(self.step(item, cg_iterations, length))
        return self.report(item, self.histories[item][-1])

    def _state(self) -> Start:
        return Start.at(self.level, self.iterate.problem.model, self.iterate.point, self.stages, self.histories)
