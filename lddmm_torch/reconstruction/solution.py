"""Where a batch's solve stands, in the solver's own terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.motion import Layout
from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.optim import Status
from lddmm_torch.reconstruction.fit import Fit
from lddmm_torch.reconstruction.progress import Step
from lddmm_torch.reconstruction.stage import Stage, penalty_of, under_noise
from lddmm_torch.reconstruction.task import Task


@dataclass(frozen=True, eq=False)
class Start:
    """The state after `level`, in a form that suits any grid. `blocks` holds the terms' values (B, ...) by name."""

    level: int
    deformation: Deformation
    blocks: Mapping[str, Tensor]
    stages: Sequence[Stage]
    histories: Sequence[Sequence[Step]]


@dataclass(frozen=True, eq=False)
class Solution:
    """Enough to rebuild the finest level's problem, and none of its large intermediates.

    The `task` is as the solve left it: with its corrected data, and the number of particles that it used.
    """

    task: Task
    layout: Layout
    point: Tensor
    stages: Sequence[Stage]
    statuses: Sequence[Status]
    histories: Sequence[tuple[Step, ...]]

    def __getitem__(self, items: slice) -> "Solution":
        lists = self.stages[items], self.statuses[items], self.histories[items]
        return Solution(self.task[items], self.layout, self.point[items], *lists)

    def problem(self, task: Task | None = None) -> Problem:
        """The problem of the solve, or the same for a `task` whose tensors carry gradients."""
        problem = replace(self.task if task is None else task, pde=self.task.pde).level(self.layout)
        return under_noise(problem, self.task.bands(problem.misfit.data), self.stages)

    def iterate(self) -> Iterate:
        problem = self.problem()
        return problem.evaluate(self.point, penalty_of(problem.model, self.stages))

    def fit(self) -> Fit:
        iterate = self.iterate()
        return Fit(iterate, self.stages, self.statuses, self.task.bands(iterate.problem.misfit.data))
