"""Where a batch's solve stands, in the solver's own terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.model import Model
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

    @classmethod
    def at(
        cls, level: int, model: Model, point: Tensor, stages: Sequence[Stage], histories: Sequence[Sequence[Step]]
    ) -> "Start":
        blocks = {name: block for name, block in model.unknowns.split(point).items() if name not in model.motion.shapes}
        return cls(level, model.deformation(point), blocks, tuple(stages), [tuple(history) for history in histories])

    def __getitem__(self, items: list[int]) -> "Start":
        blocks = {name: values[items] for name, values in self.blocks.items()}
        stages, histories = [self.stages[item] for item in items], [self.histories[item] for item in items]
        return Start(self.level, self.deformation[items], blocks, stages, histories)


@dataclass(frozen=True, eq=False)
class Solution:
    """Enough to rebuild the finest level's problem, and none of its large intermediates.

    The `task` is as the solve left it: with its corrected data, and the number of particles that it used.
    """

    task: Task
    layouts: list[Layout]
    point: Tensor
    stages: Sequence[Stage]
    statuses: Sequence[Status]
    histories: Sequence[tuple[Step, ...]]

    @property
    def layout(self) -> Layout:
        return self.layouts[-1]

    def __getitem__(self, items: list[int]) -> "Solution":
        stages, statuses = [self.stages[item] for item in items], [self.statuses[item] for item in items]
        histories = [self.histories[item] for item in items]
        return Solution(self.task[items], self.layouts, self.point[items], stages, statuses, histories)

    def state(self) -> Start:
        return Start.at(len(self.layouts) - 1, self.problem().model, self.point, self.stages, self.histories)

    def problem(self, task: Task | None = None) -> Problem:
        """The problem of the solve, or the same for a `task` whose tensors carry gradients."""
        problem = replace(self.task if task is None else task, pde=self.task.pde, mapped=self.task.mapped).level(
            self.layout
        )
        return under_noise(problem, self.task.bands(problem.misfit.data), self.stages)

    def iterate(self) -> Iterate:
        problem = self.problem()
        return problem.evaluate(self.point, penalty_of(problem.model, self.stages))

    def fit(self) -> Fit:
        iterate = self.iterate()
        return Fit(iterate, self.stages, self.statuses, self.task.bands(iterate.problem.misfit.data))
