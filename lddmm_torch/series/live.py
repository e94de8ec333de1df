"""Following a scan as its frames arrive."""

import itertools
import math
from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.precision import solver_mode
from lddmm_torch.series import inputs
from lddmm_torch.series.fields import FieldProblem, Prior
from lddmm_torch.series.group import Group
from lddmm_torch.series.inputs import Views
from lddmm_torch.series.level import Level
from lddmm_torch.series.modes import CHARGE, WEIGHT_STEP, leading_curves
from lddmm_torch.series.motion import SharedMotion, least_jacobian
from lddmm_torch.series.result import Frame, Series
from lddmm_torch.series.stage import Stage, plan_stages
from lddmm_torch.series.tracking import STEP_WEIGHT, affine_stiffness, follow
from lddmm_torch.tensors import ArrayLike, at_least_single, to_tensor
from lddmm_torch.tomography import Projector

MEMORY, HABITS = 32, 3  # the principal directions of so many past frames are nearly free in the next
SOLVER = GaussNewton(tolerance=1e-4, max_iterations=1, cg_tolerance=0.2, max_cg_iterations=15)
ROUNDS = 2  # on the finest level, each with a new weight
PROBES = 4  # for the diagonal of JᵀJ, which only preconditions
LEAST_WEIGHT = 10.0  # a weaker one would let a single frame undo all that went before
UNFOLDING, MOST_UNFOLDINGS = 0.9, 50  # a velocity that folds is scaled by this until it does not


class LiveSeries:
    """Reconstructs each frame as it arrives, from its views and the motion so far, at a cost that stays the same.

    A frame never changes afterwards, so `reconstruct_series` on the finished scan is more accurate.

    Args:
        template: (*image_shape).
        start: an earlier `Series` of this template. The first frame follows on from its last, and may move as it did.
        pde: "transport" keeps intensities, and "continuity" keeps mass.
    """

    def __init__(self, template: ArrayLike, start: Series | None = None, *, pde: str = "transport") -> None:
        inputs.check_pde(pde)
        with torch.inference_mode(False):
            self._template = at_least_single(to_tensor(template)).detach().clone()
        if not (start is None or isinstance(start, Series)):
            raise ValueError(f"start must be a Series, not {type(start).__name__}.")
        if start is not None and start.template.shape != self._template.shape:
            shapes = tuple(start.template.shape), tuple(self._template.shape)
            raise ValueError("start is a series of the shape {}, but the template is {}.".format(*shapes))
        self._start, self._pde, self._stages = start, pde, list[Stage]()
        self._recent: deque[Tensor] = deque(maxlen=MEMORY)
        self._weight, self._coarse_misfit = STEP_WEIGHT, 0.0
        self._frames: list[tuple[float, Deformation, Tensor, float, float]] = []

    def __len__(self) -> int:
        return len(self._frames)

    def add(
        self,
        sinogram: ArrayLike,
        projector: Projector,
        time: float | None = None,
        data_weights: ArrayLike | None = None,
    ) -> Frame:
        """The next frame, from `sinogram` (views, ...) and the projector of its angles.

        `time` must be later than the last, and is 1 later by default. A frame without data repeats the one before.
        After an error, the series is as it was.
        """
        time = self._next_time(time)
        with solver_mode(self._template.device):
            views = inputs.check_frame(self._template, sinogram, projector, data_weights)[1].like(self._template)
            self._prepare(projector)
            finest = self._stages[-1]
            if views.empty:
                x, misfit = self._recent[-1], math.nan
                scale = self._frames[-1][2] if self._frames else self._template.new_ones(())
            else:
                x, misfit, scale = self._solve(views)
            deformation = finest.deformation(x)
            for _ in range(MOST_UNFOLDINGS):
                if (least := least_jacobian(deformation)) > 0:
                    break
                deformation = replace(deformation, velocity=UNFOLDING * deformation.velocity)
            self._recent.append(finest.unknowns(deformation))
        self._frames.append((time, deformation, scale, misfit, least))
        return Frame(time, deformation, scale, self._template, self._pde)

    def series(self) -> Series:
        """The frames that were added so far."""
        if not self._frames:
            raise ValueError("The live series is empty: add a frame first.")
        times, each, scales, misfits, least = zip(*self._frames, strict=True)
        velocity, affine = torch.stack([d.velocity for d in each]), torch.stack([d.affine for d in each])
        motion = SharedMotion(replace(each[0], velocity=velocity, affine=affine), None)
        status = Status.CONVERGED if min(least) > 0 else Status.FOLDED
        return Series(self._template, times, motion, self._pde, torch.stack(scales), misfits, least, status, ())

    def _next_time(self, time: float | None) -> float:
        last = self._frames[-1][0] if self._frames else self._start.times[-1] if self._start is not None else -1.0
        if time is None:
            return last + 1
        (time,) = inputs.check_times([time], 1)
        if self._frames and time <= last:
            raise ValueError(f"times must rise, but frame {len(self)} is at {time:g} and the one before at {last:g}.")
        return time

    def _prepare(self, projector: Projector) -> None:
        grid = Grid.of_image(self._template.shape, projector.pixel_size)
        if self._stages:
            if grid != self._stages[-1].layout.image:
                raise ValueError(
                    f"This projector's pixel_size {projector.pixel_size} is not that of the frames before."
                )
            return
        self._coarse_misfit = 0.0 if self._start is None else math.inf  # a known place needs no search
        coarsest, *finer = plan_stages(grid)
        layouts = [coarsest, *finer[::-2][::-1]]  # the start is near, so every other level will do
        self._stages = [Stage(self._template, layout, self._pde) for layout in layouts]
        finest = self._stages[-1]
        self._recent.append(self._template.new_zeros(finest.size))
        if self._start is not None:
            indices = range(len(self._start))[-MEMORY:]
            self._recent.extend(finest.unknowns(self._start.motion[index]) for index in indices)

    def _solve(self, views: Views) -> tuple[Tensor, float, Tensor]:
        """The frame's unknowns, misfit and intensity scale."""
        first, finest = self._stages[0], self._stages[-1]
        known = finest.deformation(_expectation(torch.stack(list(self._recent))))
        stiffness = affine_stiffness(views.projector)
        trust = math.cbrt(stiffness)  # the less the views show, the more the habits must decide

        def prior_on(stage: Stage, weight: float) -> Prior:
            rows = stage.unknowns(known)
            return Prior(weight * stage.factors(stiffness)[None], rows[:1], rows[1:])

        prior, weight = prior_on(first, STEP_WEIGHT), self._weight
        point, coarse_misfit = follow(Group(first, [views]), prior, self._coarse_misfit)
        for before, stage in itertools.pairwise([first, *(self._stages[1:] or [finest])]):
            departure, amounts = prior.split(point)
            prior, level = prior_on(stage, weight), Level(stage, [views], [0.0])
            point = prior.join(stage.unknowns(before.deformation(departure)), amounts)
            point, weight = _fit(level, point, prior, weight, trust, ROUNDS if stage is finest else 1)
        x = prior.mean + prior.change(point)
        (misfit,), scales = level.fit_noise(x.new_ones(1, 1), x)
        self._weight, self._coarse_misfit = weight, coarse_misfit
        return x[0], misfit, scales[0]


def _expectation(past: Tensor) -> Tensor:
    """The next frame's mean, followed by the habits, from the unknowns (frames, size) of the frames before."""
    swings = past - past.mean(0)
    habits = leading_curves(swings, HABITS).T @ swings / len(past)
    return torch.cat([past[-1:], math.sqrt(2) * habits])  # two frames differ by √2 times the spread of one


def _fit(level: Level, point: Tensor, prior: Prior, weight: float, trust: float, rounds: int) -> tuple[Tensor, float]:
    """Steps on one frame. Between them, MacKay's rule updates the `weight`, to which the prior's are proportional.

    It stays below `trust` times the opening weight, since a stiffer flow would take its own lag for noise.
    """
    problem, recycler = FieldProblem(level.groups, point.new_ones(1, 1), prior), Recycler(point)
    level.fit_noise(problem.curves, prior.mean + prior.change(point))
    current = problem(point)
    noise_pulls = current.probe(0, PROBES)
    decided = current.decided_share(noise_pulls, recycler) if rounds > 1 else 0.0
    for _ in range(rounds - 1):
        current = SOLVER.minimize(problem, current, recycler=recycler)[0]
        energy = float((prior.weights * prior.split(current.point)[0].square()).sum())
        factor = CHARGE * decided * float(problem.visibility().sum()) / max(energy, 1e-30)
        wanted = weight * min(max(factor, 1 / WEIGHT_STEP), WEIGHT_STEP)
        wanted = max(min(wanted, trust * float(problem.opening_weight())), LEAST_WEIGHT)
        problem.prior = prior = replace(prior, weights=prior.weights * (wanted / weight))
        level.fit_noise(problem.curves, current.fields)
        current, weight = problem(current.point), wanted
    return SOLVER.minimize(problem, current, recycler=recycler)[0].point, weight
