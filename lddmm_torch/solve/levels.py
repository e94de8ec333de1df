"""The one loop: a batch goes in lockstep from the coarsest level to the finest."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch

from lddmm_torch.model.misfit import DATA_FACTOR
from lddmm_torch.model.problem import Iterate, Problem
from lddmm_torch.model.task import Task
from lddmm_torch.model.variances import LARGEST_CHANGE, Variances
from lddmm_torch.motion.flow import FlowSpace, Layout, weight_unit
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.optim.descent import MAX_TRIALS, descend
from lddmm_torch.optim.line_search import armijo
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.separable import resize
from lddmm_torch.solve.affine_start import MISPLACED, search_similarity
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.solve.evidence import Simulations, take_round
from lddmm_torch.solve.folding import SHARP_STRAIN, strains
from lddmm_torch.solve.schedule import FIRST_WEIGHT, next_weight, solver_for
from lddmm_torch.solve.solution import Solution, State, Step, enter, iterate_at
from lddmm_torch.tensors import column

CG_STEPS = 8  # in a round; what they leave, the next round takes up
MOST_ROUNDS = 30  # on a level
SETTLED = 0.005  # a level ends when a round gains less log-probability than this for each measurement

# It gets an item, its latest step, the solver, and whether a level ends. It stops the item by returning True.
Listener = Callable[[int, Step, "Solver", bool], bool]


class Solver:
    """One solve of a batch. The motion's variances come from the data, unless its `weights` are given."""

    def __init__(
        self,
        task: Task,
        layouts: list[Layout],
        settings: GaussNewton,
        weights: Sequence[float] | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.layouts, self.settings, self.wanted, self.listener = layouts, settings, weights, listener
        self.began, self.corrector, self.unit = time.perf_counter(), Corrector(task), weight_unit(task.regularizer)
        self.statuses = [Status.MAX_ITERATIONS] * len(task)
        self.histories: list[list[Step]] = [[] for _ in range(len(task))]
        self.simulations: Simulations | None = None
        self.recycler: Recycler | None = None
        # The state of the level at work:
        self.level: int
        self.iterate: Iterate
        self.variances: Variances | None
        self.weights: list[float] | None

    def run(self, start: State | None = None) -> Solution:
        """Solve the levels after `start`; the finest always."""
        task, last = self.corrector.task, len(self.layouts) - 1
        state = start or self._first_state()
        state = replace(state, noise=state.noise or task.first_noise(automatic=self.wanted is None))
        for level in range(min(state.level + 1, last), last + 1):
            if level < last and not self.at_work:
                continue
            # The geometry is only linearised, which holds for about a bin of the level.
            for _ in range(2 if task.corrections.geometry else 1):
                self._enter(level, state)
                self._lower_weights() if self.variances is None else self._fit_variances()
                state = self.state()
            for item in self.at_work:
                self._report(item, self.histories[item][-1] if self.histories[item] else self._step(item), True)
        histories = [tuple(history) for history in self.histories]
        return Solution(self.corrector.task, self.layouts, state, self.present_weights(), self.statuses, histories)

    @property
    def at_work(self) -> list[int]:
        return [item for item, status in enumerate(self.statuses) if status is not Status.INTERRUPTED]

    def state(self) -> State:
        problem, levels = self.iterate.problem, self.variances and self.variances.levels
        blocks = problem.model.unknowns.split(self.iterate.point)
        return State(self.level, problem.model.space, blocks, self.weights, levels, problem.misfit.noise)

    def present_weights(self) -> list[float]:
        """Fitted variances amount to the weight at which R charges as much for the present velocity as they do."""
        if self.weights is not None:
            return self.weights
        split, noise = self.iterate.problem.model.unknowns.split, self.iterate.problem.misfit.noise
        assert noise is not None
        x, precision = (split(each)["velocity"].flatten(1) for each in (self.iterate.point, self.iterate.penalty.precision))
        squares = x.square() + torch.finfo(x.dtype).eps / precision
        return (noise.variance[:, 0] * (precision * squares).sum(1) / squares.sum(1)).tolist()

    def _first_state(self) -> State:
        """No flow, and the best similarity maps if the task has an affine part."""
        task = self.corrector.task
        space = FlowSpace(self.layouts[0], task.regularizer, task.affine, task.template)
        blocks = space.split(task.template.new_zeros(len(task), space.size))
        if task.affine:
            blocks["affine"] = search_similarity(task, MISPLACED if task.corrections.noise else 1.0)[0] / space.affine_scale
        return State(-1, space, blocks, self.wanted and [max(FIRST_WEIGHT * self.unit, w) for w in self.wanted])

    def _enter(self, level: int, state: State) -> None:
        layout, earlier = self.layouts[level], vars(self).pop("iterate", None)
        if earlier is not None:
            self.corrector.update(earlier)
        task, diagonal = self.corrector.task, earlier and earlier.problem.diagonal
        del earlier  # it may hold gigabytes
        if task.pde.pushes_forward:
            flows = task.motion.flows(state.space, state.blocks).flatten(0, 1)
            self.corrector.count_particles(resize(task.template, layout.image.shape), layout, state.space.deformation(flows))
        self.level, self.weights = level, state.weights and list(state.weights)
        self.iterate, self.variances = enter(self.corrector.task, layout, state)
        if self.variances is not None:
            self.simulations = Simulations.on_level(self.iterate, self.simulations)
        elif diagonal is not None and diagonal.shape == self.iterate.point.shape:
            self.iterate.problem.diagonal = diagonal
        else:
            self.recycler = Recycler(self.iterate.point)
        if level == len(self.layouts) - 1 > state.level >= 0:
            self._undo_if_worse()

    def _undo_if_worse(self) -> None:
        """What the coarser levels fitted may have been nothing but their own discretisation error."""
        task, iterate = self.corrector.task, self.iterate
        if task.frames:
            return
        model, misfit = iterate.problem.model, iterate.problem.misfit
        unmoved = misfit.compare(measure(model.operators[0], model.template, model.space.ndim)).square().sum(1).tolist()
        worse = [still < moved for still, moved in zip(unmoved, iterate.squared_residuals, strict=True)]
        if any(worse):
            self.iterate = iterate.problem.evaluate(iterate.point * (1 - column(worse, iterate.point)), iterate.penalty)

    def _lower_weights(self) -> None:
        """The paper's model: descend on each weight of the way down to the given one."""
        going, finest = self.at_work, self.level == len(self.layouts) - 1
        while going:
            last = self._next_weights(going)
            self.iterate = replace(self.iterate, penalty=self.iterate.penalty.weighted(self.weights))
            self._descend({item: solver_for(self.settings, finest, last[item]) for item in going})
            going = [item for item in self.at_work if not last.get(item, True)]

    def _next_weights(self, items: list[int]) -> dict[int, bool]:
        """Lower these items' weights by a step, if there are any, and tell for which it is the level's last."""
        last = dict.fromkeys(items, True)
        if self.weights is not None and self.wanted is not None:
            coarse, misfits = self.level < len(self.layouts) - 1, self.iterate.misfits
            for item in items:
                floor = coarse * self.unit * 2 * DATA_FACTOR * misfits[item] ** 2
                self.weights[item], last[item] = next_weight(self.weights[item], self.wanted[item], floor)
        return last

    def _fit_variances(self) -> None:
        """Take rounds until neither the fit nor the variances have anything left to do."""
        going = self.at_work
        for _ in range(min(MOST_ROUNDS, self.settings.max_iterations)):
            if going:
                going = self._round(going)
        if self.level == len(self.layouts) - 1:
            self.recycler = Recycler(self.iterate.point)
            self._descend(dict.fromkeys(self.at_work, self.settings))

    def _round(self, going: list[int]) -> list[int]:
        """Tells which of the items that are `going` need another."""
        assert self.simulations is not None and self.variances is not None
        before, items = self.iterate.values, range(len(self.statuses))
        found = take_round(self.iterate, self.simulations, CG_STEPS)
        evaluate = partial(self.iterate.problem.evaluate, penalty=self.iterate.penalty)
        trials = [MAX_TRIALS * (item in going) for item in items]
        self.iterate, lengths = armijo(evaluate, self.iterate, found.direction, found.slope.tolist(), trials)
        going = [item for item in going if not self._observe(self.iterate, item, CG_STEPS, lengths[item])]

        iterate, problem, x = self.iterate, self.iterate.problem, self.iterate.point
        chosen, strain = column([item in going for item in items], x) > 0, strains(iterate)
        moving = problem.model.parts(self.variances.spectra)[0].any(1)
        most = torch.where(moving, column([SHARP_STRAIN / each for each in strain], x), LARGEST_CHANGE)
        squares = torch.cat([(iterate.penalty.precision * x.square())[:, None], found.simulations.fits.square()], 1)
        if self.weights is not None:
            problem.model.parts(squares)[0].zero_()
        self.variances = self.variances.updated(squares, most.clamp(min=1 / LARGEST_CHANGE)).where(chosen, self.variances)
        assert problem.misfit.noise is not None
        noise = problem.misfit.noise.updated(iterate.unwhitened, found.residuals, chosen)
        fits = found.simulations.fits.where(chosen[..., None], self.simulations.fits)
        self.simulations, last = replace(self.simulations, fits=fits), self._next_weights(going)
        problem = Problem(problem.model, problem.misfit.under(noise))
        self.iterate = iterate_at(x, problem, self.corrector.task, self.variances, self.weights, iterate.predicted)

        unsettled = (self.variances.unsettled + noise.variances.unsettled).tolist()
        gains = [before[item] - iterate.values[item] + unsettled[item] for item in items]
        if DEBUG:
            print(self.level, f"gain {before[0] - iterate.values[0]:.1f} uns {unsettled[0]:.1f} len {lengths[0]:.2f} mis {iterate.misfits[0]:.4f} str {strain[0]:.1f}", " ".join(f"{v:.1f}" for v in self.variances.levels[0].log10().tolist()), "|", " ".join(f"{v:.1f}" for v in noise.variances.levels[0].log10().tolist()))
        return [item for item in going if gains[item] > SETTLED * iterate.residual.shape[1] or not last[item]]

    def _descend(self, solvers: dict[int, GaussNewton]) -> None:
        """Minimise the present objective of these items. The others stay."""
        rounding = DATA_FACTOR * (4 * torch.finfo(self.iterate.point.dtype).eps) ** 2
        evaluate = partial(self.iterate.problem.evaluate, penalty=self.iterate.penalty)
        each = [solvers.get(item) for item in range(len(self.statuses))]
        for item, status in descend(evaluate, self.iterate, each, self._observe, rounding, self.recycler)[1].items():
            self.statuses[item] = status

    def _step(self, item: int, cg_iterations: int = 0, length: float = 0.0) -> Step:
        shape, seconds = self.layouts[self.level].image.shape, time.perf_counter() - self.began
        objective, misfit = self.iterate.values[item], self.iterate.misfits[item]
        return Step(self.level, shape, self.present_weights()[item], objective, misfit, cg_iterations, length, seconds)

    def _observe(self, iterate: Iterate, item: int, cg_iterations: int, length: float) -> bool:
        self.iterate = iterate
        self.histories[item].append(self._step(item, cg_iterations, length))
        return self._report(item, self.histories[item][-1])

    def _report(self, item: int, step: Step, level_ends: bool = False) -> bool:
        if stopped := self.listener is not None and self.listener(item, step, self, level_ends):
            self.statuses[item] = Status.INTERRUPTED
        return stopped


from lddmm_torch.model.operators import measure
import os
DEBUG = os.environ.get("DBG")
