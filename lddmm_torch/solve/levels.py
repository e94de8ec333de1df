"""The one loop: a batch goes in lockstep from the coarsest level to the finest."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch

from lddmm_torch.model.misfit import DATA_FACTOR
from lddmm_torch.model.operators import measure
from lddmm_torch.model.problem import Iterate, Problem
from lddmm_torch.model.task import Task
from lddmm_torch.model.variances import LARGEST_CHANGE, Variances
from lddmm_torch.motion.flow import FlowSpace, Layout, weight_unit
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.optim.descent import MAX_TRIALS, descend
from lddmm_torch.optim.line_search import armijo
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.solve.affine_start import search_similarity
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.solve.evidence import Simulations, log_evidence, recycler_for, take_round, updated_variances
from lddmm_torch.solve.folding import SHARP_STRAIN, strains
from lddmm_torch.solve.schedule import FIRST_WEIGHT, next_weight, solver_for
from lddmm_torch.solve.solution import Solution, State, Step, enter, iterate_at, passing
from lddmm_torch.tensors import column, from_host

# Gains of log-probability, in units of the solver's `cg_tolerance`. A level ends when a round gains less than the first
# for each freedom, and the noise's variances less than the second for each measurement.
SETTLED, NOISE_SETTLED = 0.3, 0.04
OWN_PRIOR_SHARE = 0.2  # of the measurements
STIFF_WEIGHT, START_WEIGHT = 2000.0, 30.0  # of the paper's fits at the start; the second bends a disk into a C
NEAR = 0.03  # a larger misfit may hide a local motion that the heavy tails would take for an outlier
SOURCE_WEIGHT = 300.0
START_SOLVER = GaussNewton(tolerance=0.02, max_iterations=12, cg_tolerance=0.2)
# Enough to rank two starts. Given longer, a change of the image comes to explain anything.
RIVAL_SOLVER = GaussNewton(max_iterations=5, max_cg_iterations=6)
STIFFENING = 0.5  # the factor on the motion's variances in each round that ends in a fold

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
        if task.source and self.wanted is None and (start is None or start.level < last):
            start = self._source_first(start)
        state = start or (self._stiff_start() if self.wanted is None else self._first_state())
        if state.noise is not None and 0 <= state.level < last:
            self._enter(state.level, state)  # the next level's corrections come from this one's fit
        state = replace(state, noise=state.noise or task.first_noise(automatic=self.wanted is None))
        for level in range(min(state.level + 1, last), last + 1):
            if level < last and not self.at_work:
                continue
            # The geometry is only linearised, which holds for about a bin of the level.
            for _ in range(2 if task.corrections.geometry else 1):
                self._enter(level, state)
                if state.level < 0 and start is None and self.wanted is None:
                    self._reconsider(state)
                self._lower_weights() if self.variances is None else self._fit_variances()
                state = self.state()
            self._end_level()
        self.corrector.find_outliers(self.iterate)
        histories = [tuple(history) for history in self.histories]
        return Solution(self.corrector.task, self.layouts, state, self.present_weights(), self.statuses, histories)

    @property
    def at_work(self) -> list[int]:
        return [item for item, status in enumerate(self.statuses) if status is not Status.INTERRUPTED]

    def state(self) -> State:
        problem, drawn = self.iterate.problem, self.simulations
        split = problem.model.unknowns.split
        state = State(self.level, problem.model.space, split(self.iterate.point), self.weights)
        if self.variances is None or drawn is None:
            return state
        simulated = split(torch.stack([drawn.truths, drawn.fits], 1))
        return replace(state, levels=self.variances.levels, noise=problem.misfit.noise, simulated=simulated)

    def present_weights(self) -> list[float]:
        return self.iterate.velocity_weights if self.weights is None else self.weights

    def _end_level(self) -> None:
        for item in self.at_work:
            self._report(item, self.histories[item][-1] if self.histories[item] else self._step(item), True)

    def _first_state(self, stretch: bool = False) -> State:
        """No flow, and the best similarity maps if the task has an affine part."""
        task = self.corrector.task
        space = FlowSpace(self.layouts[0], task.regularizer, task.affine, task.template)
        blocks = space.split(task.template.new_zeros(len(task), space.size))
        if task.affine:
            blocks["affine"] = search_similarity(task, stretch)[0] / space.affine_scale
        return State(-1, space, blocks, self.wanted and [max(FIRST_WEIGHT * self.unit, w) for w in self.wanted])

    def _source_first(self, start: State | None) -> State:
        """A source grows slowly from nothing, so it is solved beside a stiff motion, which cannot imitate it first."""
        self.wanted = [SOURCE_WEIGHT * self.unit] * len(self.statuses)
        state = self.run(start and replace(start, weights=self.wanted)).state
        self.wanted = None
        return replace(state, weights=None, levels=None)

    def _stiff_start(self) -> State:
        """The best affine map, and one stiff step of the paper's fit on the coarsest level."""
        task, level = self.corrector.task, self.layouts[:1]
        papers, one_step = task.papers().passing(level[0].image.shape), replace(START_SOLVER, max_iterations=1)
        solver = Solver(papers, level, one_step, [STIFF_WEIGHT * self.unit] * len(task))
        return replace(solver.run(solver._first_state(stretch=True)).state, level=-1, weights=None)

    def _reconsider(self, stiff: State) -> None:
        """Begin the coarsest level anew for the items that their `stiff` start has left far from the data."""
        if far := [item for item, misfit in enumerate(self.iterate.misfits) if misfit > NEAR]:
            state, likelier = self.state(), self._likelier_start(far, State(-1, stiff.space, stiff.blocks)[far])
            assert state.levels is not None and likelier.levels is not None
            state.levels[far] = likelier.levels
            for name, values in likelier.blocks.items():
                state.blocks[name][far] = values
            del self.iterate  # nothing is to be corrected by it
            self._enter(0, replace(stiff, blocks=state.blocks, levels=state.levels))

    def _likelier_start(self, items: list[int], stiff: State) -> State:
        """Solve the coarsest level from rest, and from the paper's supple fit after `stiff`, and keep the likelier.

        From the first, a large motion can pass for a change of the image. From the second, a change of the image may
        already have been imitated by squeezing it away.
        """
        task, count, level = self.corrector.task[items], len(items), self.layouts[:1]
        papers = task.papers().coarsened(level[0].image.shape)
        solver = Solver(papers, level, START_SOLVER, [START_WEIGHT * self.unit] * count)
        bent = solver.run(replace(stiff, weights=[STIFF_WEIGHT * self.unit] * count)).state
        both = State(-1, bent.space, {name: torch.cat([0 * values, values]) for name, values in bent.blocks.items()})
        task = replace(task, terms=self.corrector.measured.terms, corrections=replace(task.corrections, cut_ends=False))
        solver = Solver(passing(task[[*range(count)] * 2], level[0], both), level, RIVAL_SOLVER)
        state, evidence = solver.run(both).state, log_evidence(solver.iterate)
        return state[[item + count * (evidence[item + count] > evidence[item]) for item in range(count)]]

    def _enter(self, level: int, state: State) -> None:
        layout, earlier = self.layouts[level], vars(self).pop("iterate", None)
        if earlier is not None:
            self.corrector.update(earlier)
        diagonal = earlier and earlier.problem.diagonal
        del earlier  # it may hold gigabytes
        self.corrector.count_particles(layout, state)
        self.level, self.weights = level, list(state.weights) if state.weights else None
        task = self.corrector.task if state.noise is None else passing(self.corrector.task, layout, state)
        self.iterate, self.variances = enter(task, layout, state)
        if level == len(self.layouts) - 1 and state.level >= 0 and any(worse := self._worse_than_rest()):
            x = self.iterate.point * (1 - column(worse, self.iterate.point))
            model = self.iterate.problem.model
            state = replace(state, space=model.space, blocks=model.unknowns.split(x))
            self.iterate, self.variances = enter(task, layout, state)
        if self.variances is not None:
            self.simulations = Simulations.on_level(self.iterate, state.simulated)
            self.recycler = recycler_for(self.iterate.point, self.recycler)
        elif diagonal is not None and diagonal.shape == self.iterate.point.shape:
            self.iterate.problem.diagonal = diagonal
        else:
            self.recycler = Recycler(self.iterate.point)

    def _worse_than_rest(self) -> list[bool]:
        """What the coarser levels fitted may have been nothing but their own discretisation error."""
        task, iterate = self.corrector.task, self.iterate
        if task.frames:
            return []
        model, misfit = iterate.problem.model, iterate.problem.misfit
        unmoved = misfit.compare(measure(model.operators[0], model.template, model.space.ndim)).square().sum(1).tolist()
        return [still < moved for still, moved in zip(unmoved, iterate.squared_residuals, strict=True)]

    def _lower_weights(self) -> None:
        """The paper's model: descend on each weight of the way down to the given one."""
        going, finest = self.at_work, self.level == len(self.layouts) - 1
        while going:
            last = self._next_weights(going)
            assert self.weights is not None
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
        assert self.simulations is not None
        finest, going = self.level == len(self.layouts) - 1, self._rounds()
        if finest and self.recycler is None and not self.simulations.rest:  # without one, the fit has lagged
            self.simulations = replace(self.simulations, rest=True)
            going = self._rounds()
        for item in self.at_work:
            self.statuses[item] = Status.MAX_ITERATIONS if item in going else Status.CONVERGED
        if finest and self.settings.tolerance < GaussNewton.tolerance:
            self._descend(dict.fromkeys(self.at_work, self.settings))

    def _rounds(self) -> list[int]:
        """Tells which items have not settled when the rounds run out."""
        going = self.at_work
        for _ in range(self.settings.max_iterations):
            if going:
                going = self._round(going)
        return going

    def _round(self, going: list[int]) -> list[int]:
        """Tells which of the items that are `going` need another."""
        assert self.simulations is not None and self.variances is not None
        before, items, tolerance = self.iterate.values, range(len(self.statuses)), self.settings.cg_tolerance
        found = take_round(self.iterate, self.simulations, going, self.recycler, self.settings)
        evaluate = partial(self.iterate.problem.evaluate, penalty=self.iterate.penalty)
        trials = [MAX_TRIALS * (item in going) for item in items]
        self.iterate, lengths = armijo(evaluate, self.iterate, found.direction, found.slope.tolist(), trials)
        going = [item for item in going if not self._observe(self.iterate, item, found.cg_steps[item], lengths[item])]

        # The variances go as far as the step did, and the motion's rise only while the grids resolve the flow.
        iterate, problem, x = self.iterate, self.iterate.problem, self.iterate.point
        strain, finest = strains(iterate), self.level == len(self.layouts) - 1 and self.settings is not RIVAL_SOLVER
        folds = [finest and each > SHARP_STRAIN**2 for each in strain]
        most = [[STIFFENING if folds[i] else 1 if strain[i] > SHARP_STRAIN else LARGEST_CHANGE] for i in items]
        pace = from_host([[max(lengths[item], folds[item]) * (item in going)] for item in items], x)
        fixed, fits = self.weights is not None, None if found.simulations.rest else found.simulations.fits
        self.variances = updated_variances(self.variances, iterate, fits, pace, from_host(most, x), fixed)
        assert problem.misfit.noise is not None
        noise = problem.misfit.noise.updated(iterate.unwhitened, found.residuals, pace)
        if self.recycler is not None:
            self.recycler.ring *= (problem.misfit.noise.variance / noise.variance).sqrt()[..., None]
        self.simulations, last = found.simulations, self._next_weights(going)
        problem = Problem(problem.model, problem.misfit.under(noise), problem.diagonal)
        self.iterate = iterate_at(x, problem, self.corrector.task, self.variances, self.weights, iterate.predicted)

        of_unknowns, of_noise = torch.stack([self.variances.unsettled, noise.variances.unsettled]).tolist()
        # No simulation counts the freedoms of a term that has a prior of its own.
        uncounted = OWN_PRIOR_SHARE * iterate.residual.shape[1] * any(term.prior for term in problem.model.terms)
        enough = [SETTLED * tolerance * (each + uncounted) for each in self.simulations.freedoms]
        return [
            item
            for item in going
            if before[item] - iterate.values[item] + of_unknowns[item] > enough[item]
            or of_noise[item] > NOISE_SETTLED * tolerance * iterate.residual.shape[1]
            or not last[item]
            or (folds[item] and not fixed)
        ]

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
