"""The motion that is finer than the velocity's cells. No view corrects it, so it errs by all that the prior expects."""

from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.motion.flow import FlowSpace, with_modes
from lddmm_torch.motion.unknowns import Unknowns
from lddmm_torch.solve.solution import Solution

FINER = 4  # times as many cells a side hold most of that motion
INTERPOLATED = 2 / 3  # of the variance of independent cells is left between them, along each axis


def unresolved_draws(solution: Solution, samples: int, generator: torch.Generator) -> Tensor:
    """Additions (samples, size) to the motion's unknowns: on the cells, that motion is white noise of its variance."""
    task, space, levels = solution.task, solution.state.space, solution.state.levels
    assert levels is not None
    layout = replace(space.layout, cells=tuple(FINER * count for count in space.layout.cells))
    fine = FlowSpace(layout, task.regularizer, task.affine, space.scale)
    whole = fine.spectra()["velocity"] * fine.scale.square()
    beyond = whole.flatten(1).sum(1) / with_modes(whole, space.layout.cells).flatten(1).sum(1) - 1
    parts = task.motion.spectra(space)["velocity"] * space.scale.square()
    shares = levels[0, : len(parts)] * beyond.clamp(min=0).repeat(len(parts) // len(beyond))
    variances = torch.tensordot(shares, parts, 1).mean(list(range(-space.ndim, 0)), True) / INTERPOLATED**space.ndim
    normal = torch.randn(samples, *parts.shape[1:], generator=generator, device="cpu").to(parts)
    return Unknowns(task.motion.shapes(space)).join({"velocity": normal * variances.sqrt() / space.scale})
