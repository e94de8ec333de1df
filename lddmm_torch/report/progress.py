"""What a running solve tells its caller."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.report import archive
from lddmm_torch.solve.solution import Step


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A solve's state after `level`. Given as `initial`, it resumes the solve with the next level.

    `fitted` has each term's values and the levels of the variances, by name. They carry over to the same `model` only.
    """

    level: int
    deformation: Deformation
    weight: float
    source: Tensor | None
    history: tuple[Step, ...]
    fitted: tuple[tuple[str, Tensor], ...] = ()
    model: str = ""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it atomically, in the format of `Result.save`."""
        archive.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Checkpoint":
        return archive.read(path, cls, [Step])


@dataclass(frozen=True, eq=False)
class Progress:
    """The latest `step` and the number of `levels`. The last report of each level holds a `checkpoint`.

    For a series that is a `SeriesCheckpoint`. `item` says whose step it is in a batch, counting through all its axes.
    """

    step: Step
    levels: int
    checkpoint: Checkpoint | None = None
    item: int = 0


Callback = Callable[[Progress], bool | None]
