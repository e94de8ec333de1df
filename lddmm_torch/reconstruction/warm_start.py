"""Turning what the user gives as `initial` into the state from which the solver goes on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, VelocityField
from lddmm_torch.objective.unknowns import Layout, weight_unit
from lddmm_torch.reconstruction.progress import Checkpoint
from lddmm_torch.reconstruction.result import Result
from lddmm_torch.reconstruction.task import Task

Initial = Result | Checkpoint | Tensor

WEIGHT_GUESS = 100.0  # where the choice of the weight begins, for a velocity that comes without one


def warm_start(initial: Initial, task: Task, layouts: list[Layout], weight: float | None) -> Checkpoint:
    """A checkpoint goes on as it was. Anything else skips the levels whose velocity grid would lose its detail."""
    if isinstance(initial, Checkpoint):
        source = None if initial.source is None else initial.source.to(task.template)
        return replace(initial, deformation=_fitted(initial.deformation, task, layouts[-1]), source=source)
    layout, ndim = layouts[-1], task.grid.ndim
    skipped = sum(coarser.cells != layout.cells for coarser in layouts)
    if isinstance(initial, Result):
        source = initial.source
        if source is not None:
            source = source.detach().to(task.template).reshape(-1, *source.shape[-ndim:])
        deformation = _fitted(initial.deformation, task, layout)
        return Checkpoint(skipped - 1, deformation, weight or initial.weight, source, ())
    if initial.ndim != ndim + 2 or initial.shape[1] != ndim:
        raise ValueError(f"An initial velocity must be (time nodes, {ndim}, *cells), not {tuple(initial.shape)}.")
    affine = initial.new_zeros(ndim, ndim + 1)
    given = layout.deformation(initial, affine)
    weight = weight or WEIGHT_GUESS * weight_unit(task.regularizer)
    return Checkpoint(skipped - 1, _fitted(given, task, layout), weight, None, ())


def _fitted(given: Deformation, task: Task, layout: Layout) -> Deformation:
    """The deformation on this solve's device, box and time nodes."""
    extents = given.grid.extent, task.grid.extent
    if len(extents[0]) != len(extents[1]) or not all(map(lambda a, b: math.isclose(a, b, rel_tol=1e-3), *extents)):
        raise ValueError(
            f"The initial deformation is for an image {given.grid.shape} of other proportions than the template's "
            f"{task.grid.shape}: start from a result of the same field of view."
        )
    velocity, affine = (part.detach().to(task.template).clone() for part in (given.velocity, given.affine))
    if not (velocity.isfinite().all() and affine.isfinite().all()):
        raise ValueError("The initial velocity has values that are NaN or infinite.")
    if affine.any() and not task.affine:
        raise ValueError("The initial deformation has an affine part, so it needs affine=True.")
    if given.padding != layout.padding or len(velocity) != layout.nodes:
        field = VelocityField(given.grid.padded(given.padding, velocity.shape[2:]))
        points = layout.velocity.centers(velocity)
        times = [node / (layout.nodes - 1) for node in range(layout.nodes)] if layout.nodes > 1 else [0.5]
        velocity = torch.stack([field(velocity, points, time) for time in times]).unflatten(-1, layout.cells)
    return replace(given, velocity=velocity, affine=affine, padding=layout.padding)
