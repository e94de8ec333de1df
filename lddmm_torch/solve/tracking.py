"""Following an object from one frame to the next, which keeps a large motion out of local minima."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.shared import principal_parts
from lddmm_torch.motion.single import Following
from lddmm_torch.optim import GaussNewton
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.solve.levels import Solver
from lddmm_torch.solve.solution import Solution, State

SERIES_SOLVER = GaussNewton(cg_tolerance=0.2)  # what one frame leaves unsettled passes to the others
MEMORY, HABITS = 32, 3  # the principal directions of so many past frames, and the last step, are cheap in the next


class Tracker:
    """Solves frame after frame. Each starts from the one before, with the variances and the terms that this left."""

    def __init__(self, layouts: list[Layout], past: Iterable[Tensor] = ()) -> None:
        self.layouts, self.past = layouts, deque(past, MEMORY)
        self.state: State | None = None

    def solve(self, task: Task) -> tuple[Solution, Corrector]:
        """The next frame. The first of all is a single solve."""
        start = None
        if self.past:
            space = FlowSpace(self.layouts[-1], task.regularizer, task.affine, task.template)
            task = replace(task, motion=Following(space, _expectation(torch.stack(list(self.past)))))
            still = space.split(torch.zeros_like(self.past[-1][None])) | {"habits": task.data.new_zeros(1, HABITS + 1)}
            start = State(-1, space, still)
            if self.state is not None and self.state.levels is not None:
                kept = {name: values for name, values in self.state.blocks.items() if name in ("intensity", "change")}
                levels = self.state.levels.clone()
                # One frame that breaks a habit does not end it.
                levels[:, sum(map(len, space.spectra().values()))].clamp_(min=1)
                start = replace(start, blocks=kept | still, levels=levels)
        solver = Solver(task, self.layouts, SERIES_SOLVER)
        solution = solver.run(start)
        self.state = solution.state if self.past else None
        self.past.append(task.motion.flows(solution.state.space, solution.state.blocks)[0, 0])
        return solution, solver.corrector


def _expectation(past: Tensor) -> Tensor:
    """The next frame's mean, followed by the habits, from the flows (frames, size) of the frames before.

    The first step is the one from the template.
    """
    habits = math.sqrt(2) * principal_parts(past - past.mean(0), HABITS)[1]  # two frames differ by √2 times a spread
    none = past.new_zeros(HABITS - len(habits), past.shape[1])
    return torch.cat([past[-1:], past[-1:] - past[-2:-1].sum(0), habits, none])


def track(task: Task, layout: Layout) -> Tensor:
    """The flows of the frames with views, outwards from the one that is most like the template, on the task's level."""
    frames = {index: task.frame(index) for index, count in enumerate(task.frames) if count}
    nearest = min(frames, key=lambda index: float(frames[index].misfit().relative(frames[index].unmoved)))
    first = Tracker([layout])
    first.solve(frames[nearest])
    flows = {nearest: first.past[-1]}
    for indices in [k for k in frames if k > nearest], [k for k in reversed(frames) if k < nearest]:
        tracker = Tracker([layout], first.past)
        for index in indices:
            tracker.solve(frames[index])
            flows[index] = tracker.past[-1]
    return torch.stack([flows[index] for index in frames])
