"""What `reconstruct_series` returns."""

import math
import operator
import os
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.optim import Status
from lddmm_torch.reconstruction import Step, archive
from lddmm_torch.refinement import Changes
from lddmm_torch.series.motion import SharedMotion, between, position_of
from lddmm_torch.series.strain import green_lagrange
from lddmm_torch.tensors import ArrayLike

STANDS_OUT = 2.0  # a frame is named if its misfit is this multiple of the median


@dataclass(frozen=True, eq=False)
class Frame:
    """The object at one `time`. Its images are computed on first use.

    Attributes:
        deformation: the map from the template to this frame.
        intensity_scale: s in sinogram ≈ s · projector(image).
    """

    time: float
    deformation: Deformation
    intensity_scale: Tensor
    _template: Tensor = field(repr=False)
    _pde: str = field(repr=False)
    _refine: Callable[[Tensor, Deformation], Tensor] | None = field(default=None, repr=False)

    @cached_property
    def image(self) -> Tensor:
        """The deformed template."""
        return self.deformation.warp_image(self._template, pde=self._pde)

    @cached_property
    def refined(self) -> Tensor | None:
        """`image` with the changes of intensity that the data show, if the series was made with `refine=True`."""
        return None if self._refine is None else self._refine(self.image, self.deformation)

    def strain(self) -> Tensor:
        """The Green–Lagrange strain (d, d, *shape) at the template's pixels, along the array axes. A turn has none."""
        return green_lagrange(self.deformation)

    def volume_change(self) -> Tensor:
        """The share by which each pixel of the template has grown: -0.5 is half the volume."""
        return self.deformation.jacobian_determinant() - 1


@dataclass(frozen=True, eq=False)
class Series:
    """A moving object. `series[k]` is the `Frame` at `times[k]`; the series itself holds no frame's image.

    Attributes:
        intensity_scales: each frame's `intensity_scale`.
        misfits: each frame's residual relative to its data, as in a `Result`; NaN for a frame without data.
        min_jacobians: each frame's least Jacobian determinant; its map folds unless that is positive.
        status: why the solver stopped.
        history: every Gauss–Newton step.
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
        return Frame(float(time), self.motion[position], scale, self.template, self.pde, refine)

    def tracks(self, points: ArrayLike, times: Sequence[float] | None = None) -> Tensor:
        """Where the template's `points` (N, d) are in each frame, or at `times`: (frames, N, d), in pixel indices."""
        wanted = self.times if times is None else times
        return torch.stack([self.at(time).deformation.points_to_result(points) for time in wanted])

    def diagnose(self) -> list[str]:
        """Reasons to distrust this series, a sentence each."""
        typical = statistics.median(misfit for misfit in self.misfits if not math.isnan(misfit))
        reasons = {
            "The deformation folds in {}: do not use the tracks and the strain there.": [
                least <= 0 for least in self.min_jacobians
            ],
            "There are no data for {}, so the motion there is interpolated.": list(map(math.isnan, self.misfits)),
            "The motion explains {} much less well than the rest: look there for a change that is no motion, "
            "such as a crack, or for wrong angles.": [misfit > STANDS_OUT * typical for misfit in self.misfits],
        }
        lines = [text.format(_name_frames(marks)) for text, marks in reasons.items() if any(marks)]
        if self.status is Status.INTERRUPTED:
            lines.append("The solve was stopped before its end: resume it from its last checkpoint.")
        return lines

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one `.npz` file, atomically and without pickle."""
        archive.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Series":
        """Read what `save` wrote, onto the CPU."""
        return archive.read(path, cls, [SharedMotion, Step, Changes])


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


def _name_frames(marks: Sequence[bool], most: int = 8) -> str:
    indices = [str(index) for index, marked in enumerate(marks) if marked]
    rest = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"frame{'s' * (len(indices) > 1)} {', '.join(indices[:most])}{rest}"
