"""Where a batch's solve stands, and the objective that this stands for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lddmm_torch.model.forward import Model, Predicted
from lddmm_torch.model.noise import Noise
from lddmm_torch.model.priors import Penalty, Prior
from lddmm_torch.model.problem import PROBES, Iterate, Problem
from lddmm_torch.model.task import Task
from lddmm_torch.model.variances import Variances
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.optim import Status
from lddmm_torch.tensors import from_host

START_FREEDOMS = 30  # a start is taken to have so many of a block's unknowns from the data


@dataclass(frozen=True)
class Step:
    """One Gauss–Newton step. `level` counts from 0, the coarsest, whose image has `shape`.

    `objective` is 1e6 D + weight R in the paper's model, and else minus the logarithm of the posterior density for
    that step's variances. `misfit` is √D, and `seconds` run from the start of the solve.
    """

    level: int
    shape: tuple[int, ...]
    weight: float
    objective: float
    misfit: float
    cg_iterations: int
    step_length: float
    seconds: float


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns after `level`, as `blocks` (B, ...) by name, of which a missing one is zero.

    `levels` (B, parts) are those of the unknowns' `Variances`. `weights` are there if the user gave any.
    `simulated` has the blocks (B, 2, P, ...) of P simulated scans: their truths, and the fits to them.
    """

    level: int
    space: FlowSpace
    blocks: Mapping[str, Tensor]
    weights: Sequence[float] | None = None
    levels: Tensor | None = None
    noise: Noise | None = None
    simulated: Mapping[str, Tensor] = field(default_factory=dict)

    def __getitem__(self, items: list[int]) -> "State":
        return replace(
            self,
            blocks={name: values[items] for name, values in self.blocks.items()},
            weights=self.weights and [self.weights[item] for item in items],
            levels=None if self.levels is None else self.levels[items],
            noise=self.noise and self.noise[items],
            simulated={name: values[items] for name, values in self.simulated.items()},
        )


def carried(blocks: Mapping[str, Tensor], space: FlowSpace, model: Model) -> Tensor:
    """The `blocks` (..., *shape) of another level, whose flows lie in `space`, as unknowns (..., size) of `model`."""
    terms = {term.name: term.carried(blocks[term.name]) for term in model.terms if term.name in blocks}
    return model.unknowns.join(model.space.carried(blocks, space) | terms)


def passing(task: Task, layout: Layout, state: State) -> Task:
    """`Task.passing` for the motion of `state`. The frames of a series are too many to move for that."""

    def views(own: Task) -> Tensor:
        space = FlowSpace(replace(layout, image=own.grid), own.regularizer, own.affine, own.template)
        model = Model(space, own.motion, own.template, own.pde, [own.operator], plain=own.plain)
        return model(carried(state.blocks, state.space, model), quickly=True)

    return task.passing(layout.image.shape) if task.frames else task.passing(layout.image.shape, views)


def variances_of(model: Model, x: Tensor, levels: Tensor | None) -> Variances:
    """Those of all unknowns. Without `levels` they start from the spectra, or from as much more as x shows."""
    spectra = model.motion.spectra(model.space) | {t.name: t.spectra(x) for t in model.terms}
    blocks = [spectra[name].flatten(1) for name in model.unknowns.shapes]
    if levels is None:
        parts = zip(blocks, x.split(list(model.unknowns.sizes.values()), 1), strict=True)
        sizes = [(own.square() / block.sum(0)).sum(1, True) / min(own.shape[1], START_FREEDOMS) for block, own in parts]
        levels = torch.cat([size.expand(-1, len(block)) for size, block in zip(sizes, blocks, strict=True)], 1)
        levels = levels.clamp(min=1)
    return Variances(torch.block_diag(*blocks), levels)


def iterate_at(
    x: Tensor,
    problem: Problem,
    task: Task,
    variances: Variances | None,
    weights: Sequence[float] | None,
    predicted: Predicted | None = None,
) -> Iterate:
    """The objective at x. The motion has the given `weights`, relative to the noise, or else its `variances`."""
    model, noise = problem.model, problem.misfit.noise
    given = None if weights is None else from_host(weights, x)[:, None]
    precision = given if variances is None else variances.total.reciprocal()
    assert precision is not None
    if given is not None and noise is not None:
        model.parts(precision)[0].copy_(given / noise.variance)
    priors: dict[str, tuple[Prior, Callable[[Tensor], Tensor]]] = {}
    if task.prior is not None:
        priors["velocity"] = task.prior, lambda point: model.space.velocity(model.flows(point)[:, 0])
    for term in model.terms:
        if term.prior is not None:
            model.unknowns.split(precision)[term.name].zero_()
            priors[term.name] = term.prior, _block_of(model, term.name)
    iterate = problem.evaluate(x, Penalty(precision, uniform=weights if variances is None else None), predicted)
    if not priors:
        return iterate
    pulls = model.unknowns.split(iterate.noise_pulls(PROBES, seed=-1))
    priors = {name: (prior.against(pulls[name]), take) for name, (prior, take) in priors.items()}
    return replace(iterate, penalty=Penalty(precision, priors))


def _block_of(model: Model, name: str) -> Callable[[Tensor], Tensor]:
    return lambda x: model.unknowns.split(x)[name]


def enter(task: Task, layout: Layout, state: State) -> tuple[Iterate, Variances | None]:
    """The objective of a level at the `state` that any level reached, and the variances of its unknowns."""
    problem = task.problem(layout)
    model, misfit = problem.model, problem.misfit
    x = carried(state.blocks, state.space, model)
    if state.noise is None:
        return iterate_at(x, problem, task, None, state.weights), None
    predicted = model.linearize(x)
    residual = misfit.unwhitened(predicted[0])
    problem = Problem(model, misfit.under(state.noise.on_level(task.detector(misfit, residual), residual)))
    variances = variances_of(model, x, state.levels)
    return iterate_at(x, problem, task, variances, state.weights, predicted), variances


@dataclass(frozen=True, eq=False)
class Solution:
    """Enough to rebuild the finest level's problem, and none of its large intermediates.

    The `task` is as the solve left it: with its corrected data, and the number of particles that it used. `weights`
    are the given ones, or those that the variances amount to.
    """

    task: Task
    layouts: list[Layout]
    state: State
    weights: Sequence[float]
    statuses: Sequence[Status]
    histories: Sequence[tuple[Step, ...]]

    @property
    def layout(self) -> Layout:
        return self.layouts[-1]

    def __getitem__(self, items: list[int]) -> "Solution":
        if items == list(range(len(self.task))):
            return self
        lists = ([each[item] for item in items] for each in (self.weights, self.statuses, self.histories))
        return Solution(self.task[items], self.layouts, self.state[items], *lists)  # type: ignore[arg-type]

    def problem(self, task: Task | None = None) -> tuple[Problem, Tensor]:
        """The problem of the solve, or the same for a `task` whose tensors carry gradients, and its minimiser."""
        problem = (self.task if task is None else task).problem(self.layout)
        x = problem.model.unknowns.join(self.state.blocks)
        return Problem(problem.model, problem.misfit.under(self.state.noise)), x

    def iterate(self) -> Iterate:
        return enter(self.task, self.layout, self.state)[0]
