"""The solve of a series: each frame from the one before."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.optim import Status
from lddmm_torch.reconstruction import Progress, Result, reconstruct
from lddmm_torch.reconstruction.progress import Callback
from lddmm_torch.series.inputs import Views
from lddmm_torch.series.motion import Motion
from lddmm_torch.series.result import Series, SeriesCheckpoint

WEIGHT = 300.0


def solve(
    template: Tensor,
    frames: list[Views],
    times: tuple[float, ...],
    signal: np.ndarray | None,
    pde: str,
    refine: bool,
    initial: SeriesCheckpoint | None,
    callback: Callback | None,
) -> Series:
    results: list[Result] = []
    for views in frames:
        seen = next(other for other in frames if not other.empty) if views.empty else views
        start = results[-1] if results else None
        arrays = template, seen.data, seen.projector
        results.append(reconstruct(*arrays, pde=pde, weight=WEIGHT, data_weights=seen.weights, initial=start))
    velocity, affine = (torch.stack([getattr(r.deformation, name) for r in results]) for name in ("velocity", "affine"))
    motion = Motion(replace(results[0].deformation, velocity=velocity, affine=affine), None)
    history = results[-1].history
    if callback is not None:
        callback(Progress(history[-1], 1, SeriesCheckpoint(0, motion, (WEIGHT,), history)))  # type: ignore[arg-type]
    scales = torch.stack([result.intensity_scale for result in results])
    misfits = tuple(math.nan if views.empty else r.misfit for r, views in zip(results, frames, strict=True))
    least = tuple(result.min_jacobian for result in results)
    return Series(template, times, motion, pde, scales, misfits, least, Status.CONVERGED, history)
