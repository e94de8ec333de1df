"""The usual mistakes in a scan's geometry, each tested against the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lddmm_torch.objective.motion import weight_unit
from lddmm_torch.optim import GaussNewton
from lddmm_torch.physics import Corrections
from lddmm_torch.reconstruction.affine_start import search_similarity
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.reconstruction.solving import solve
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.tomography import Projector, VectorBeam

MUCH_BETTER = 0.6  # a ratio of objectives
TRIAL_WEIGHT = 1000.0  # stiff enough that a wrong geometry cannot be deformed away


def better_geometries(task: Task) -> list[str]:
    """Screen the usual mix-ups by a similarity fit, and try the best one by a stiff, coarse solve."""
    projector = task.operator
    if not isinstance(projector, Projector):
        return []
    task = replace(task, affine=True, source=False, corrections=Corrections.only(), terms=())
    scored = [(search_similarity(variant)[1][0], name, variant) for name, variant in _mix_ups(task, projector)]
    own = search_similarity(task)[1][0]
    promising = sorted((entry for entry in scored if entry[0] < own), key=lambda entry: entry[0])[:2]
    if not promising:
        return []
    ratio, name = min((_stiff_objective(variant), name) for _, name, variant in promising)
    ratio /= _stiff_objective(task)
    return [f"The data would fit {1 / ratio:.1f} times better with {name}."] if ratio < MUCH_BETTER else []


def _mix_ups(task: Task, projector: Projector) -> Iterator[tuple[str, Task]]:
    def flipped(base: Task, axis: int) -> Task:
        return replace(
            base, data=base.data.flip(axis), weights=None if base.weights is None else base.weights.flip(axis)
        )

    geometry: Any = projector.geometry
    if isinstance(geometry, VectorBeam):
        reverse, how = flipped(task, 2), "reverse the order of the views"
    else:
        negated = replace(geometry, angles_deg=[-angle for angle in geometry.angles_deg])
        operator = projector._with(geometry=negated)
        reverse, how = replace(task, operator=operator), "negate the angles"
    yield "a flipped detector: reverse the sinogram's last axis", flipped(task, -1)
    yield f"a reversed rotation: {how}", reverse
    yield (
        f"a flipped detector and a reversed rotation: reverse the sinogram's last axis and {how}",
        flipped(reverse, -1),
    )
    if task.grid.ndim == 3:
        yield "a detector flipped upside down: reverse the sinogram's rows", flipped(task, -2)


def _stiff_objective(task: Task) -> float:
    layouts = plan_levels(Discretization(), task.grid, coarsens=True)[:2]
    weight = TRIAL_WEIGHT * weight_unit(task.regularizer)
    return solve(task, layouts, GaussNewton(tolerance=0.02), [weight]).iterate.values[0]
