"""Where the scanner's physics enters a solve."""

from torch import Tensor

from lddmm_torch.physics import Finding
from lddmm_torch.reconstruction.fit import Fit
from lddmm_torch.reconstruction.task import Task


class Allowances:
    """Corrects a batch's data as its fit improves. The solver sees nothing but the corrected `task`."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def update(self, fit: Fit | None) -> bool:
        """Correct anew: with no `fit` before the solve, and then after each level. Tells whether `task` has changed."""
        return False

    def in_graph(self, task: Task) -> Task:
        """The same corrections on the user's own tensors, which may carry gradients."""
        return task

    def findings(self) -> list[tuple[Finding, ...]]:
        return [()] * len(self.task)

    def geometries(self) -> Tensor | None:
        """The vectors (B, views, ...) of the refined geometry, if that was asked for."""
        return None
