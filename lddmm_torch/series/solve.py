"""The solve of a series: from the coarsest level to the finest, fields and curves in turn."""

import math
import statistics
import time
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.reconstruction.discretization import MOST_VOXELS
from lddmm_torch.reconstruction.progress import Callback, Progress, Step
from lddmm_torch.series.curves import Clock, improve_curves
from lddmm_torch.series.fields import FieldProblem, Fields, Prior
from lddmm_torch.series.inputs import Views
from lddmm_torch.series.level import Level
from lddmm_torch.series.modes import Modes, leading_curves
from lddmm_torch.series.motion import SharedMotion, least_jacobian
from lddmm_torch.series.result import Series, SeriesCheckpoint
from lddmm_torch.series.stage import Stage, plan_stages
from lddmm_torch.series.tracking import track
from lddmm_torch.tensors import from_host

SOLVER = GaussNewton(max_iterations=1, cg_tolerance=0.2, max_cg_iterations=15)
NEGLIGIBLE = 0.2  # a decrease of the objective, for each unknown that the data decide
LEAST_ROUNDS, MOST_ROUNDS = 2, 8
LARGE_PIXELS, LARGE_ROUNDS = 2**16, 3  # on a larger level a round is costly, and the levels before have done most
SETTLED = 0.01  # a level ends when a round adds no field, and gains less than γ or this share of the objective
PROBES = 8  # at least so many go into the diagonal of JᵀJ
STIFFENING, MOST_STIFFENINGS = 4.0, 6  # against folds


class _Interrupted(Exception):
    pass


class SharedSolve:
    """One series. Frames without data take no part, and get their curves from the others at the end."""

    def __init__(
        self, template: Tensor, frames: Sequence[Views], clock: Clock, pde: str, callback: Callback | None
    ) -> None:
        self.template, self.whole_clock, self.pde, self.callback = template, clock, pde, callback
        self.seen = [index for index, views in enumerate(frames) if not views.empty]
        self.frames, self.clock = [frames[index] for index in self.seen], clock[self.seen]
        first, *finer = plan_stages(Grid.of_image(template.shape, self.frames[0].projector.pixel_size))
        self.finest = finer[-1] if finer else first
        self.layouts = [first, *(layout for layout in finer if math.prod(layout.image.shape) <= MOST_VOXELS)]
        self.began = time.perf_counter()
        self.history: list[Step] = []
        # The state of the level at work:
        self.index: int
        self.level: Level
        self.modes: Modes
        self.misfits: list[float]
        self.scales: Tensor
        self.decided: float | None  # `Fields.decided_share`, once it is counted

    def run(self, start: SeriesCheckpoint | None) -> Series:
        """Solve the levels after `start`."""
        last = len(self.layouts) - 1
        try:
            if start is not None:
                self._check(start)
                self.history = list(start.history)
            for index in range(0 if start is None else min(start.level + 1, last), last + 1):
                self._enter(index, start)
                status = self._solve_level()
                start = self._checkpoint()
                self._report(start)
            series = self._series(status)
            for _ in range(MOST_STIFFENINGS):
                if series.status is not Status.FOLDED:
                    break
                self._stiffen()
                series = self._series(status)
            return series
        except _Interrupted:
            return self._series(Status.INTERRUPTED)

    def _enter(self, index: int, start: SeriesCheckpoint | None) -> None:
        stage = Stage(self.template, self.layouts[index], self.pde)
        if start is None:
            unknowns, self.misfits = track(stage, self.frames, self.clock.times)
            self.modes = Modes.leading(unknowns)
        else:
            modes, curves = start.motion.modes, start.motion.curves
            assert curves is not None
            self.modes = Modes(curves.to(self.template), stage.unknowns(modes), from_host(start.weights, self.template))
            self.misfits = list(start.misfits)
        self.index, self.level, self.decided = index, Level(stage, self.frames, self.misfits), None
        self._fit_noise()

    def _solve_level(self) -> Status:
        large = self.level.stage.template.numel() > LARGE_PIXELS
        for done in range(1, 1 + (LARGE_ROUNDS if large else MOST_ROUNDS)):
            rank = len(self.modes.fields)
            freedoms, settled = self._improve_fields(grow=True)
            evidence = improve_curves(self.level, self.modes.curves, self.modes.fields, self.modes.weights, self.clock)
            self.modes = replace(self.modes, curves=evidence.curves).revised(freedoms, evidence.matrices)
            self._fit_noise()
            self._report(None)
            if settled and done >= LEAST_ROUNDS and (large or len(self.modes.fields) <= rank):
                break
        return Status.CONVERGED if settled else Status.MAX_ITERATIONS

    def _improve_fields(self, grow: bool) -> tuple[Tensor, bool]:
        """One Gauss–Newton step. Returns each field's γ, and whether the step gained little."""
        current = self._fields()
        noise_pulls = current.probe(len(self.history), math.ceil(PROBES / len(self.level.keys)))
        if grow:
            diagonal, self.modes = current.problem.diagonal, self._grown(current)
            current = self._fields()
            current.problem.diagonal = diagonal
        problem, recycler = current.problem, Recycler(current.point)
        if self.decided is None:
            self.decided = current.decided_share(noise_pulls, recycler)
        freedoms, steps = self.decided * problem.visibility().sum(1), [(0, 0.0)]
        total, value = float(freedoms.sum()), current.value
        solver = replace(SOLVER, tolerance=min(NEGLIGIBLE * total / max(value, 1.0), SETTLED))
        current = solver.minimize(problem, current, lambda _, *step: steps.append(step), recycler=recycler)[0]
        self.modes = replace(self.modes, fields=current.fields)
        misfit, seconds = statistics.fmean(self.misfits), time.perf_counter() - self.began
        shape, weight = self.layouts[self.index].image.shape, float(self.modes.weights[0])
        self.history.append(Step(self.index, shape, weight, current.value, misfit, *steps[-1], seconds))
        return freedoms, value - current.value < max(total, SETTLED * value)

    def _fields(self) -> Fields:
        level, modes = self.level, self.modes
        prior = Prior.about(torch.zeros_like(modes.fields), modes.weights[:, None])
        return FieldProblem(level.key_groups, modes.curves[level.keys], prior)(modes.fields.flatten())

    def _grown(self, current: Fields) -> Modes:
        """The modes with one more to try. A level's first round also tries the signals, and wakes frozen fields."""
        modes, weight = self.modes, current.problem.opening_weight()
        if self.decided is None:
            modes = replace(modes, weights=modes.weights.clamp(max=weight))
            for signal in () if self.clock.signal is None else self.clock.signal.T:
                modes = modes.with_curve(from_host(signal - signal.mean(), weight), weight)
        return modes.with_curve(self._wanted_curve(current, weight), weight) if modes.has_room else modes

    def _wanted_curve(self, current: Fields, weight: Tensor) -> Tensor:
        """The curve along which the frames' own gradients agree most, beyond what the present curves can serve."""
        curves, diagonal = current.problem.curves, current.problem.diagonal
        pulls = current.pulls * (diagonal + weight / len(curves)).rsqrt()
        basis = leading_curves(curves, curves.shape[1])
        wanted = torch.zeros_like(self.modes.curves[:, 0])
        wanted[self.level.keys] = leading_curves(pulls - basis @ (basis.T @ pulls) / len(basis), 1)[:, 0]
        return wanted

    def _stiffen(self) -> None:
        self.modes = replace(self.modes, weights=STIFFENING * self.modes.weights)
        for _ in range(LEAST_ROUNDS):
            self._improve_fields(grow=False)
        self._fit_noise()
        self._report(None)

    def _fit_noise(self) -> None:
        self.misfits, self.scales = self.level.fit_noise(self.modes.curves, self.modes.fields)

    def _report(self, checkpoint: SeriesCheckpoint | None) -> None:
        progress = Progress(self.history[-1], len(self.layouts), checkpoint)  # type: ignore[arg-type]
        if self.callback is not None and self.callback(progress) is True:
            raise _Interrupted

    def _deformations(self) -> Deformation:
        return self.level.stage.deformation(self.modes.fields)

    def _checkpoint(self) -> SeriesCheckpoint:
        motion, weights = SharedMotion(self._deformations(), self.modes.curves), tuple(self.modes.weights.tolist())
        return SeriesCheckpoint(self.index, motion, weights, tuple(self.misfits), tuple(self.history))

    def _check(self, start: SeriesCheckpoint) -> None:
        if len(start.motion) != len(self.frames):
            raise ValueError(
                f"The checkpoint is of {len(start.motion)} frames with data, but there are {len(self.frames)}."
            )
        if start.level >= len(self.layouts) or start.motion.modes.grid != self.layouts[start.level].image:
            raise ValueError("The checkpoint is of a template with another shape or pixel size: start without it.")

    def _series(self, status: Status) -> Series:
        modes, clock = self._deformations(), self.whole_clock
        if not self.level.stage.is_finest:
            finest = Stage(self.template, self.finest, self.pde)
            modes = finest.deformation(finest.unknowns(modes))
        motion = SharedMotion(modes, clock.fill(self.modes.curves, self.seen))
        least = tuple(least_jacobian(motion[index]) for index in range(len(motion)))
        if status is not Status.INTERRUPTED and min(least) <= 0:
            status = Status.FOLDED
        scales = replace(clock, signal=None).fill(self.scales[:, None], self.seen)[:, 0]
        known, times = dict(zip(self.seen, self.misfits, strict=True)), tuple(clock.times.tolist())
        misfits = tuple(known.get(index, math.nan) for index in range(len(motion)))
        return Series(self.template, times, motion, self.pde, scales, misfits, least, status, tuple(self.history))
