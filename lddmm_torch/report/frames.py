"""From the solution of a series to its `Series`."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch.nn.functional import pad

from lddmm_torch.deformation import Grid, PiecewiseDeformation
from lddmm_torch.model.corrections import Finding
from lddmm_torch.model.operators import measure
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import BORDER, ROUGHNESS, FlowSpace
from lddmm_torch.motion.shared import SharedMotion, least_jacobian, principal_parts
from lddmm_torch.optim import Status
from lddmm_torch.refinement import Changes, refine_series
from lddmm_torch.report.findings import Flaws, corrected_findings, image_findings
from lddmm_torch.report.result import Result
from lddmm_torch.report.series import Series
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.solve.solution import Solution
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

NEGLIGIBLE = 0.002  # of the largest field; a smaller one is dropped


def shared_motion(flows: torch.Tensor, space: FlowSpace, rank: int, grid: Grid, least: float = 0.0) -> SharedMotion:
    """The principal parts of `flows` (frames, size) on `grid`, less the last ones under `least` of the largest.

    With parts, a last field has the curve 1, and holds the frames' mean correction of the labels.
    """
    steady = {name: values for name, values in space.split(flows).items() if name in (BORDER, ROUGHNESS)}
    border = space.join(steady) if steady else None
    curves, fields = principal_parts(flows if border is None else flows - border, rank)
    # In the unknowns a shift is far smaller than a bump of the same length, so the fields are measured as motions.
    each = space.deformation(fields)
    norms = each.velocity.flatten(1).square().mean(1).sqrt() + each.affine.flatten(1).norm(dim=1)
    kept = 1 + max(torch.nonzero(norms > least * norms.max()).flatten().tolist(), default=0) if least else len(norms)
    curves, fields = curves[:, :kept], fields[:kept]
    if border is not None:
        curves, fields = pad(curves, (0, 1), value=1.0), torch.cat([fields, border.mean(0, True)])
    modes = space.deformation(fields)
    if isinstance(modes, PiecewiseDeformation):
        modes = replace(modes, roughness=modes.roughness[-1])
    return SharedMotion(modes if modes.grid == grid else replace(modes, grid=grid)._denser(), curves)


def frame_fits(solution: Solution, corrector: Corrector) -> tuple[Flaws, list[float], list[float], tuple[Finding, ...]]:
    """The flaws, each frame's intensity scale and misfit, which are NaN without views, and the findings."""
    problem, x = solution.problem()
    model, task = problem.model, solution.task
    flaws, flows = Flaws.of(problem, x, model.projections(x, quickly=True)), model.flows(x)
    clean = flaws.taken_from(task.fitted())
    scales, misfits = [math.nan] * flows.shape[1], [math.nan] * flows.shape[1]
    for frame, operator in model.operators.items():
        misfit, warped = clean.frame(frame).misfit(), model.warped(flows[:, frame], quickly=True)
        scales[frame] = float(misfit.intensity_scale(measure(operator, warped, task.grid.ndim)))
        misfits[frame] = float(misfit.relative(flaws.views[:, :, task.spans[frame]]))
    added = model.on_image.additions(model.template, model.parts(x)[1])
    found = *corrected_findings(corrector, 0, flaws.views[0]), *flaws.findings(0)
    return flaws, scales, misfits, (*found, *image_findings(model.template, added)[0])


def series_of(
    solution: Solution, corrector: Corrector, whole: Task, times: tuple[float, ...], pde: str, refine: bool
) -> Series:
    """`whole` is the task on the template's own grid."""
    state, template = solution.state, whole.template[0, 0]
    flows = solution.task.motion.flows(state.space, state.blocks)[0]
    motion = shared_motion(flows, state.space, state.blocks["velocity"].shape[1], whole.grid, NEGLIGIBLE)
    flaws, scales, misfits, findings = frame_fits(solution, corrector)
    seen = np.isfinite(scales)
    factors = from_host(np.interp(times, np.array(times)[seen], np.array(scales)[seen]), template)
    least, status = tuple(least_jacobian(motion[k]) for k in range(len(times))), solution.statuses[0]
    if status is not Status.INTERRUPTED and min(least) <= 0:
        status = Status.FOLDED
    changes = None
    if refine and status is not Status.INTERRUPTED:
        clean = flaws.taken_from(corrector.task if solution.task.grid == whole.grid else whole)
        frames = [_views_of(clean, index) for index in range(len(times))]
        changes = refine_series(template, motion, *zip(*frames, strict=True), times, factors, pde)  # type: ignore[call-arg,arg-type]
    history = solution.histories[0]
    return Series(
        template, times, motion, pde, factors, tuple(misfits), least, status, history, changes, findings, (solution,)
    )


def series_of_one(result: Result, template: torch.Tensor, times: tuple[float, ...], pde: str) -> Series:
    """A single solve as a series of one frame."""
    deformation, scales = result.deformation, result.intensity_scale[None]
    motion = SharedMotion(
        replace(deformation, velocity=deformation.velocity[None], affine=deformation.affine[None]), None
    )
    changes = None
    if result.refined is not None:
        changes = Changes(((result.refined - template)[None],), ((0,),), (template,), (1.0,), signed=True)
    each = (result.misfit,), (result.min_jacobian,), result.status, result.history
    return Series(template, times, motion, pde, scales, *each, changes, result.findings, (result._solved(),))


def _views_of(task: Task, index: int) -> tuple[torch.Tensor, Projector, torch.Tensor | None]:
    """A frame without views gets one of no weight."""
    assert isinstance(task.operator, Projector)
    if not task.frames[index]:
        return task.data[0, 0, :1], task.operator._take_views([0]), torch.zeros_like(task.data[0, 0, :1])
    frame = task.frame(index)
    assert isinstance(frame.operator, Projector)
    return frame.data[0, 0], frame.operator, None if frame.weights is None else frame.weights[0, 0]
