"""Reasons to distrust a reconstruction, found from its residual."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.objective.unknowns import weight_unit
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.reconstruction.affine_start import search_similarity
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import random_signs, without_autocast
from lddmm_torch.tomography import Projector, VectorBeam

GOOD_FIT = 0.005  # a relative misfit that discretisation alone can leave
FAR_ABOVE_NOISE = 2.5
MUCH_BETTER = 0.6  # a ratio of objectives
TRIAL_WEIGHT = 1000.0  # stiff enough that a wrong geometry cannot be deformed away
SIGNIFICANT_SPOT = 6.5  # standard deviations; the largest of a million normal numbers is about 5
SPOT_WIDTHS = (1 / 128, 1 / 64, 1 / 32)  # in box units


def diagnose(solution: Solution, status: Status, min_jacobian: float) -> list[str]:
    findings = []
    if not min_jacobian > 0:
        findings.append(f"The map folds (least Jacobian determinant {min_jacobian:.2g}): raise the weight.")
    elif status is not Status.CONVERGED:
        findings.append(f"The solver ended with the status {status}, so the image may not be the best fit.")
    if status is Status.INTERRUPTED:
        return findings
    with torch.inference_mode(False), torch.no_grad(), without_autocast(solution.point.device):
        problem, task = solution.problem(), solution.task
        image = problem.image(solution.point)
        if problem.misfit.intensity_scale(problem.misfit.predict(image)) < 0:
            findings.append("The data fit with a negative intensity factor: line integrals are MINUS the logarithm.")
        residual, jacobian = problem.misfit.linearize(image)
        misfit = float(residual.norm()) / RESIDUAL_FACTOR
        if misfit <= GOOD_FIT:
            return findings
        if (excess := excess_over_noise(residual, problem.misfit)) > FAR_ABOVE_NOISE:
            findings.append(
                f"The misfit ({misfit:.1%} of the data) stays {excess:.0f} times above the noise: "
                "check the geometry, and that the template shows the same object."
            )
        findings += (mix_ups := better_geometries(task))
        if not (task.source or mix_ups):
            pull, chance = jacobian.transpose(torch.stack([residual, residual * random_signs(residual, 0)]))
            score, pixel = strongest_spot(pull.sum(0), chance.sum(0), image.abs().sum(0), task.grid.spacing)
            if score > SIGNIFICANT_SPOT:
                findings.append(
                    f"The residual points to structure that the template lacks, most of all near pixel {pixel}: "
                    "try source=True."
                )
    return findings


def excess_over_noise(residual: Tensor, misfit: Misfit) -> float:
    """The residual's size over that of its rough part, from differences two bins apart, past a detector's blur."""
    if len(residual) != misfit.data.numel() or misfit.data.shape[-1] < 8:
        return 1.0
    rows = residual.view_as(misfit.data)
    rough = rows[..., :-4] - 2 * rows[..., 2:-2] + rows[..., 4:]
    return float((rows.square().mean() / (rough.square().mean() / 6)).sqrt())


def strongest_spot(
    pull: Tensor, chance: Tensor, image: Tensor, spacing: tuple[float, ...]
) -> tuple[float, tuple[int, ...]]:
    """The largest blob in the back-projected residual, in standard deviations of the same with random signs."""

    def blur(array: Tensor, width: float) -> Tensor:
        matrices: list[Tensor | None] = []
        for size, step in zip(image.shape, spacing, strict=True):
            index = torch.arange(size, dtype=array.dtype, device=array.device)
            exponent = ((index[:, None] - index) * step / width).square() / 2
            matrices.append((-exponent).softmax(1) * (exponent < 12))
        return apply_per_axis(matrices, array)

    best = 0.0, 0
    for width in (max(width, min(spacing)) for width in SPOT_WIDTHS):
        both = torch.stack([pull, chance])
        spots, noise = blur(both, width) - blur(both, 2 * width)
        deviation = ((noise.square() * image).sum() / image.sum()).sqrt()  # where the object is
        score, where = (spots.abs() / deviation).flatten().max(0)
        best = max(best, (float(score), int(where)))
    return best[0], tuple(best[1] // math.prod(image.shape[axis + 1 :]) % n for axis, n in enumerate(image.shape))


def better_geometries(task: Task) -> list[str]:
    """Screen the usual mix-ups by a similarity fit, and try the best one by a stiff, coarse solve."""
    projector = task.operator
    if not isinstance(projector, Projector):
        return []
    task = replace(task, affine=True, source=False)
    scored = [(search_similarity(variant)[1], name, variant) for name, variant in _mix_ups(task, projector)]
    own = search_similarity(task)[1]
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
        reverse, how = flipped(task, 1), "reverse the order of the views"
    else:
        negated = replace(geometry, angles_deg=[-angle for angle in geometry.angles_deg])
        operator = Projector(negated, projector.image_shape, projector.pixel_size, projector.backend)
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
    solve = Multilevel(task, layouts, GaussNewton(tolerance=0.02), TRIAL_WEIGHT * weight_unit(task.regularizer), None)
    solve.run(None)
    return solve.iterate.value
