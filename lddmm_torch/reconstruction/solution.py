"""Where a solve ended, in the solver's own terms."""

from dataclasses import dataclass, replace

from torch import Tensor

from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective.penalty import Penalty
from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.objective.unknowns import Layout
from lddmm_torch.optim import Status
from lddmm_torch.reconstruction.progress import Step
from lddmm_torch.reconstruction.task import Task


@dataclass(frozen=True, eq=False)
class Solution:
    """Enough to rebuild the finest level's problem, and none of its large intermediates.

    `pde` is the task's, with the number of particles that the solve used.
    """

    task: Task
    layout: Layout
    pde: PDE
    point: Tensor
    penalty: Penalty
    status: Status
    history: tuple[Step, ...]

    def problem(self, task: Task | None = None) -> Problem:
        """The problem of the solve, or the same for a `task` whose tensors carry gradients."""
        return replace(task or self.task, pde=self.pde).level(self.layout, None)

    def iterate(self) -> Iterate:
        return self.problem().evaluate(self.point, self.penalty)
