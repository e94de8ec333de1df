"""The start of a series: its fields join a few at a time, each along a curve on which the frames agree.

A frame's few views leave most of its flow open. What tracking guesses there follows the gantry's angle, and no later
step has a reason to undo it. So a field starts from nothing, unless its motion is too large to be found from there.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.forward import Model
from lddmm_torch.model.problem import Iterate
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.shared import LowRank, Separate, agreement, leading_curves, pixels_moved, principal_parts
from lddmm_torch.solve.evidence import log_evidence
from lddmm_torch.solve.levels import Solver
from lddmm_torch.solve.solution import State
from lddmm_torch.solve.tracking import SERIES_SOLVER, track

RANK = 8  # the most fields of a series, with the one that all frames have alike
REACH = 1.0  # pixels; Gauss–Newton finds a motion of this size from rest
DORMANT = 1e-4  # the size of a field that has not joined yet
PASSING = replace(SERIES_SOLVER, max_iterations=3)  # enough to take the present fields out of the gradients


def start_from(
    flows: Tensor, seen: Sequence[int], space: FlowSpace, times: np.ndarray, signal: np.ndarray | None
) -> tuple[LowRank, State]:
    """The mean and the principal parts of the `flows` of the frames `seen`."""
    mean = flows.mean(0, True)
    curves, fields = principal_parts(flows - mean, min(RANK, len(flows)) - 1)
    fields = torch.cat([mean, fields])
    motion = LowRank.about(curves, seen, times, signal, _sizes(len(fields), fields))
    blocks = space.split(fields) | {"curves": fields.new_zeros(motion.shapes(space)["curves"])}
    return motion, State(-1, space, {name: values[None] for name, values in blocks.items()})


def likelier_start(task: Task, space: FlowSpace, times: np.ndarray, signal: np.ndarray | None) -> tuple[LowRank, State]:
    """For a `task` on the level of `space`. It grows from rest, and also from the tracked frames if those move far.

    From rest, a large motion can pass for a change of the image. Tracking can go astray on single views.
    """
    seen, flows = [index for index, count in enumerate(task.frames) if count], track(task, space.layout)
    rest, tracked = (start_from(each, seen, space, times, signal) for each in (torch.zeros_like(flows), flows))
    if not any(_are_large(tracked[1], task)):
        return _grown(task, *rest)
    starts = [_grown(task, *rest), _grown(task, *tracked)]
    solved = [(motion, _solved(task, motion, state)) for motion, state in starts]
    motion, solver = max(solved, key=lambda pair: log_evidence(pair[1].iterate)[0])
    return motion, replace(solver.state(), level=-1)


def _grown(task: Task, motion: LowRank, state: State) -> tuple[LowRank, State]:
    """Keep the large fields of `state`, and double their number after each solve."""
    space, sizes, large = state.space, motion.sizes, _are_large(state, task)
    order = [0, *sorted(range(1, len(large)), key=lambda index: not large[index])]
    fields = (space.join(state.blocks) * sizes.new_tensor(large)[:, None])[:, order]
    guesses, count = motion.guesses[[index - 1 for index in order[1:]]], 1 + sum(large[1:])
    state = replace(state, blocks={**state.blocks, **space.split(fields)})
    while joining := min(count, len(sizes) - count):
        awake = replace(motion, guesses=guesses, sizes=torch.cat([sizes[:count], DORMANT * sizes[count:]]))
        solver = _solved(task, awake, state)
        state = replace(solver.state(), level=-1)
        curves = awake.curves(state.blocks)[0, list(solver.iterate.problem.model.operators), :count]
        guesses[count - 1 :][:joining] = _agreed_curves(solver.iterate, curves, joining).T @ motion.bridge
        count += joining
    return replace(motion, guesses=guesses), state


def _solved(task: Task, motion: LowRank, state: State) -> Solver:
    solver = Solver(replace(task, motion=motion), [state.space.layout], PASSING)
    solver.run(state)
    return solver


def _are_large(state: State, task: Task) -> list[bool]:
    reach = REACH if state.space.layout.parts is None else REACH / 2  # at a border, two parts' motions add up
    return (pixels_moved(state.space.join(state.blocks)[0], state.space, task.template) > reach).tolist()


def _sizes(count: int, like: Tensor) -> Tensor:
    """Later fields are expected to be smaller."""
    return 1 / torch.arange(count).clamp(min=1).to(like)


def _agreed_curves(iterate: Iterate, curves: Tensor, count: int) -> Tensor:
    """Those (frames with views, count) along which the frames' gradients agree most, beside the present `curves`."""
    model, x = iterate.problem.model, iterate.point
    space, flows = model.space, model.flows(x)
    operators = [model.operators.get(frame) for frame in range(flows.shape[1])]
    apart = Model(space, Separate(len(operators)), model.template, model.pde, operators, model.terms, model.plain)
    views, jacobian = apart.linearize(apart.unknowns.join({**model.unknowns.split(x), **space.split(flows)}))
    residual, comparison = iterate.problem.misfit.linearize(views)
    pulls = space.join(apart.unknowns.split(jacobian().then(comparison).transpose(residual[:, None])[0, 0]))
    variances = space.join({name: parts.sum(0) for name, parts in space.spectra().items()})
    pulls = pulls[list(model.operators)]
    cosines, steps = agreement(pulls, variances)
    # Every frame has had one vote, and now gets back the length of its step.
    found = leading_curves(cosines, count, curves) * (steps * pulls).sum(1, True)
    return leading_curves(found @ found.T, count, curves)
