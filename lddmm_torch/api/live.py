"""Following a scan as its frames arrive."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.api import frames
from lddmm_torch.api.parts import parts_of
from lddmm_torch.deformation import Deformation
from lddmm_torch.model.corrections import Corrections
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.shared import SharedMotion, least_jacobian
from lddmm_torch.optim import Status
from lddmm_torch.precision import solver_mode
from lddmm_torch.report.findings import Finding
from lddmm_torch.report.frames import frame_fits
from lddmm_torch.report.series import Frame, Series
from lddmm_torch.solve.discretization import plan_series
from lddmm_torch.solve.solution import Solution
from lddmm_torch.solve.tracking import MEMORY, Tracker
from lddmm_torch.tensors import ArrayLike, at_least_single, to_tensor
from lddmm_torch.tomography import Projector


class LiveSeries:
    """Reconstructs each frame as it arrives, from its views and the motion so far, at a cost that stays the same.

    A frame never changes afterwards, so `reconstruct_series` on the finished scan is more accurate.

    Args:
        template: (*image_shape).
        start: an earlier `Series` of this template. The first frame follows on from its last, and may move as it did.
        pde: "transport" keeps intensities, and "continuity" keeps mass.
        parts, corrections: as in `reconstruct`.
    """

    def __init__(
        self,
        template: ArrayLike,
        start: Series | None = None,
        *,
        pde: str = "transport",
        parts: ArrayLike | None = None,
        corrections: Corrections | None = None,
    ) -> None:
        self._corrections = frames.check_model(pde, corrections)
        with torch.inference_mode(False):
            self._template = at_least_single(to_tensor(template)).detach().clone()
        if not (start is None or isinstance(start, Series)):
            raise ValueError(f"start must be a Series, not {type(start).__name__}.")
        if start is not None and start.template.shape != self._template.shape:
            shapes = tuple(start.template.shape), tuple(self._template.shape)
            raise ValueError("start is a series of the shape {}, but the template is {}.".format(*shapes))
        self._start, self._pde, self._parts = start, pde, parts_of(parts, self._template)
        self._tracker: Tracker | None = None
        self._frames: list[tuple[Frame, float, float, Solution | None]] = []

    def __len__(self) -> int:
        return len(self._frames)

    def add(
        self,
        sinogram: ArrayLike,
        projector: Projector,
        time: float | None = None,
        data_weights: ArrayLike | None = None,
    ) -> Frame:
        """The next frame, from `sinogram` (views, ...) and the projector of its angles.

        `time` must be later than the last, and is 1 later by default. A frame without data repeats the one before.
        After an error, the series is as it was.
        """
        time = self._next_time(time)
        with solver_mode(self._template.device):
            views = frames.check_frame(self._template, sinogram, projector, data_weights)[1].like(self._template)
            task = frames.task_of(self._template, [views], self._pde, self._corrections)
            if self._frames and task.grid != self._frames[-1][0].deformation.grid:
                raise ValueError(
                    f"This projector's pixel_size {projector.pixel_size} is not that of the frames before."
                )
            self._tracker = tracker = self._tracker or self._first_tracker(task)
            solution, misfit = None, math.nan
            findings: tuple[Finding, ...] = ()
            scale = self._frames[-1][0].intensity_scale if self._frames else self._template.new_ones(())
            if not views.empty:
                solution, corrector = tracker.solve(task.coarsened(tracker.layouts[-1].image.shape))
                _, scales, (misfit,), findings = frame_fits(solution, corrector)
                scale = self._template.new_tensor(scales[0])
            space = FlowSpace(tracker.layouts[-1], task.regularizer, task.affine, task.template)
            deformation: Deformation = space.deformation(
                tracker.past[-1] if tracker.past else scale.new_zeros(space.size)
            )
            deformation = (
                deformation if deformation.grid == task.grid else replace(deformation, grid=task.grid)._denser()
            )
            frame = Frame(
                time, deformation, scale, self._template, self._pde, None, findings, (solution, 0) if solution else None
            )
            self._frames.append((frame, misfit, least_jacobian(deformation), solution))
        return frame

    def series(self) -> Series:
        """The frames that were added so far."""
        if not self._frames:
            raise ValueError("The live series is empty: add a frame first.")
        added, misfits, least, solutions = zip(*self._frames, strict=True)
        each, times = [frame.deformation for frame in added], tuple(frame.time for frame in added)
        velocity, affine = torch.stack([d.velocity for d in each]), torch.stack([d.affine for d in each])
        motion = SharedMotion(replace(each[0], velocity=velocity, affine=affine), None)
        scales: Tensor = torch.stack([frame.intensity_scale for frame in added])
        status = Status.CONVERGED if min(least) > 0 else Status.FOLDED
        findings = tuple({finding.name: finding for frame in added for finding in frame.findings}.values())
        return Series(
            self._template, times, motion, self._pde, scales, misfits, least, status, (), None, findings, solutions
        )

    def _next_time(self, time: float | None) -> float:
        last = self._frames[-1][0].time if self._frames else self._start.times[-1] if self._start is not None else -1.0
        if time is None:
            return last + 1
        (time,) = frames.check_times([time], 1)
        if self._frames and time <= last:
            raise ValueError(f"times must rise, but frame {len(self)} is at {time:g} and the one before at {last:g}.")
        return time

    def _first_tracker(self, task: Task) -> Tracker:
        layouts = plan_series(task.grid, task.bin_width, 1, self._parts)
        if self._start is None:
            return Tracker(layouts)
        space = FlowSpace(layouts[-1], task.regularizer, task.affine, task.template)
        past = [self._start.motion[index] for index in range(len(self._start))[-MEMORY:]]
        return Tracker(layouts, [space.point_of(deformation) for deformation in past])
