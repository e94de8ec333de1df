"""What `reconstruct_series` returns."""

import math
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.model.corrections import Finding
from lddmm_torch.motion.shared import SharedMotion, between, least_jacobian, position_of
from lddmm_torch.optim import Status
from lddmm_torch.refinement import Changes
from lddmm_torch.report import archive
from lddmm_torch.report.diagnosis import Diagnosis, diagnose_frames
from lddmm_torch.report.estimate import Estimate
from lddmm_torch.solve.solution import Solution, Step
from lddmm_torch.tensors import ArrayLike


@dataclass(frozen=True, eq=False)
class Frame(Estimate):
    """The object at one `time`. Its images are computed on first use.

    Attributes:
        deformation: the map from the template to this frame.
        intensity_scale: s in sinogram ≈ s · projector(image).
        findings: the imperfections that the corrections found.
    """

    time: float
    deformation: Deformation
    intensity_scale: Tensor
    _template: Tensor = field(repr=False)
    _pde: str = field(repr=False)
    _refine: Callable[[Tensor, Deformation], Tensor] | None = field(default=None, repr=False)
    findings: tuple[Finding, ...] = ()
    _place: tuple[Solution, float] | None = field(default=None, repr=False)

    @cached_property
    def image(self) -> Tensor:
        """The deformed template."""
        return self.deformation.warp_image(self._template, pde=self._pde)

    @cached_property
    def refined(self) -> Tensor | None:
        """`image` with the changes of intensity that the data show, if the series was made with `refine=True`."""
        return None if self._refine is None else self._refine(self.image, self.deformation)

    def diagnose(self) -> list[Diagnosis]:
        """Reasons to distrust the solve that this frame is a part of."""
        solution = self._place and self._place[0]
        status = solution.statuses[0] if solution else Status.CONVERGED
        return diagnose_frames([solution], status, [least_jacobian(self.deformation)], self._refine is not None)

    def _placed(self) -> tuple[Solution, float]:
        if self._place is None:
            raise ValueError("This frame has no data of its own, or is of a saved series: solve again, and ask that.")
        return self._place


@dataclass(frozen=True, eq=False)
class Series:
    """A moving object. `series[k]` is the `Frame` at `times[k]`; the series itself holds no frame's image.

    Attributes:
        intensity_scales: each frame's `intensity_scale`.
        misfits: each frame's residual relative to its data, as in a `Result`; NaN for a frame without data.
        min_jacobians: each frame's least Jacobian determinant; its map folds unless that is positive.
        status: why the solver stopped.
        history: every Gauss–Newton step.
        findings: the imperfections that the corrections found.
    """

    template: Tensor = field(repr=False)
    times: tuple[float, ...]
    motion: SharedMotion = field(repr=False)
    pde: str
    intensity_scales: Tensor
    misfits: tuple[float, ...]
    min_jacobians: tuple[float, ...]
    status: Status
    history: tuple[Step, ...] = field(repr=False)
    changes: Changes | None = field(default=None, repr=False)
    findings: tuple[Finding, ...] = ()
    _solutions: tuple[Solution | None, ...] = field(default=(), repr=False)  # one for all frames, or one for each

    @property
    def rank(self) -> int:
        """The number of spatial fields that the frames share."""
        return len(self.motion.modes.affine)

    @property
    def coefficients(self) -> Tensor:
        """How much of each field each frame has, (frames, rank). For a patient, one is the breathing signal."""
        return self.motion.curves if self.motion.curves is not None else torch.eye(len(self)).to(self.template)

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Frame]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Frame:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no frame {index} in a series of {len(self)}.")
        return self.at(self.times[index])

    def at(self, time: float) -> Frame:
        """The frame at any time from the first to the last. Between two frames, the velocity is interpolated."""
        position, changes = position_of(float(time), self.times), self.changes
        refine = None if changes is None else partial(changes.apply, position=position)
        scale = between(self.intensity_scales, position)
        solution = self._solutions[round(position) * (len(self._solutions) > 1)] if self._solutions else None
        place = (solution, position * (len(self._solutions) == 1)) if solution else None
        return Frame(float(time), self.motion[position], scale, self.template, self.pde, refine, self.findings, place)

    def tracks(self, points: ArrayLike, times: Sequence[float] | None = None) -> Tensor:
        """Where the template's `points` (N, d) are in each frame, or at `times`: (frames, N, d), in pixel indices."""
        wanted = self.times if times is None else times
        return torch.stack([self.at(time).deformation.points_to_result(points) for time in wanted])

    def diagnose(self) -> list[Diagnosis]:
        """Reasons to distrust this series, a sentence each."""
        missing = [index for index, misfit in enumerate(self.misfits) if math.isnan(misfit)]
        return diagnose_frames(self._solutions, self.status, self.min_jacobians, self.changes is not None, missing)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one `.npz` file, atomically and without pickle."""
        archive.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Series":
        """Read what `save` wrote, onto the CPU."""
        return archive.read(path, cls, [SharedMotion, Step, Changes, Finding])


@dataclass(frozen=True, eq=False)
class SeriesCheckpoint:
    """A series' solve after `level`. Given as `initial`, it resumes the solve with the next level."""

    level: int
    motion: SharedMotion
    weights: tuple[float, ...]
    misfits: tuple[float, ...]
    history: tuple[Step, ...]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it atomically, in the format of `Series.save`."""
        archive.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SeriesCheckpoint":
        return archive.read(path, cls, [SharedMotion, Step])
