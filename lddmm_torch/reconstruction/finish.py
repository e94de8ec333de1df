"""From a batch's solution to each item's `Result`."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Transport
from lddmm_torch.objective.misfit import measure
from lddmm_torch.objective.model import Model
from lddmm_torch.objective.motion import Motion, weight_unit
from lddmm_torch.objective.source import contrast_of
from lddmm_torch.optim import Status
from lddmm_torch.physics import Finding
from lddmm_torch.physics.cut_ends import Face, continue_past
from lddmm_torch.reconstruction.allowances import Allowances
from lddmm_torch.reconstruction.discretization import SMALL_VOLUME
from lddmm_torch.reconstruction.implicit import differentiable_point
from lddmm_torch.reconstruction.refined import refined_image
from lddmm_torch.reconstruction.result import Result
from lddmm_torch.reconstruction.review import STIFF
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector


def results_of(
    solution: Solution, allowances: Allowances, task: Task, weights: Tensor | None, refine: bool, channels: bool
) -> list[Result]:
    """`task` and `weights` are the user's, with whatever gradients they carry."""
    tracked = torch.is_grad_enabled() and _requires_grad(task, weights)
    corrected = allowances.in_graph(task.coarsened(solution.task.grid.shape)) if tracked else solution.task
    x = differentiable_point(solution, corrected, weights) if tracked else solution.point
    problem = solution.problem(corrected)
    model, misfit, grid = problem.model, problem.misfit, corrected.grid

    deformation, warped, determinants = _deformed(model, x, task, allowances.open_faces(), tracked)
    sources = contrast_of(task.template) * model.unknowns.split(x)["source"] if task.source else None
    images = warped if sources is None else warped + sources
    solved_images = resize(images, grid.shape)
    projections = misfit.predict(solved_images)
    scales = misfit.whitened(None).intensity_scale(projections)

    # With an intensity map, the image that fits the data is not the one that is returned.
    with torch.no_grad():
        fitted = model.image(x, resize(warped, grid.shape)) if solution.task.mapped else solved_images
        prediction = misfit.predict(fitted) if solution.task.mapped else projections
        misfits, factors = misfit.relative(prediction).tolist(), misfit.intensity_scale(prediction) / scales
    findings, geometries = allowances.findings(), allowances.geometries()

    results = []
    for item, (least, least_inverse) in enumerate(determinants):
        own, stage, best = solution[[item]], solution.stages[item], (factors[item] * fitted[item]).detach()
        least = least if least_inverse > 0 else min(least, least_inverse)
        status = own.statuses[0] if least > 0 or own.statuses[0] is Status.INTERRUPTED else Status.FOLDED
        channel = slice(None) if channels else 0
        results.append(
            Result(
                image=images[item, channel],
                source=None if sources is None else sources[item, channel],
                deformation=deformation[item],
                intensity_scale=scales[item],
                weight=stage.weight,
                status=status,
                misfit=misfits[item],
                min_jacobian=least,
                history=own.histories[0],
                _solution=own,
                refined=refined_image(own, best, scales[item].detach())[channel] if refine else None,
                findings=(*findings[item], *_findings(own, best, solved_images[item].detach())),
                geometry_vectors=None if geometries is None else geometries[item],
            )
        )
    return results


def _final_map(model: Model, x: Tensor, task: Task) -> tuple[Deformation, Tensor]:
    """The map on the template's own grid, and its least Jacobians in the direction that the PDE does not use."""
    deformation, forward = model.deformation(x), task.pde.pushes_forward
    if deformation.grid.shape != task.grid.shape:
        # Finer voxels reach further past the outermost particles, where the cubics extrapolate and might fold.
        deformation = replace(deformation, grid=task.grid)._denser()
    least = deformation._least_of(not forward)
    if least.min() <= 0 and deformation._least_of(forward).min() > 0:
        deformation = deformation._denser()  # the solve never had to resolve the direction that folds
        least = deformation._least_of(not forward)
    return deformation, least


def _deformed(
    model: Model, x: Tensor, task: Task, open_faces: list[list[Face]], tracked: bool
) -> tuple[Deformation, Tensor, list[list[float]]]:
    """On the template's own grid: the map, the warped template, and the least Jacobians of the map and its inverse."""
    deformation, least_unused = _final_map(model, x, task)
    forward = task.pde.pushes_forward
    if task.template[0].numel() > SMALL_VOLUME and not tracked:
        layout = replace(model.motion.layout, image=task.grid, particles=deformation.particles)
        motion = Motion(layout, task.regularizer, task.affine, x)
        warped = Model(motion, task.template, task.pde).quickly_warped(model.parts(x)[0])
        ends = deformation._positions(forward)
    else:
        ends = deformation._positions(forward)
        warped = task.pde(task.template, ends[:, None])
    if any(open_faces) and type(task.pde) is Transport:
        warped = warped.clone() if tracked else warped
        for item, faces in enumerate(open_faces):
            continue_past(faces, warped[item], task.template[item], ends[item], task.pde.interpolation)
    least = {forward: deformation._least_determinant(ends), not forward: least_unused}
    return deformation, warped, torch.stack([least[True], least[False]], 1).tolist()


def _findings(solution: Solution, fitted: Tensor, image: Tensor) -> Iterator[Finding]:
    """Those of the choices that were made for one item."""
    stage = solution.stages[0]
    if stage.gains:
        ratio = max(stage.gains) / stage.gains[0]
        yield Finding("noise", ratio, f"The errors are smooth along the detector: the broadest count 1/{ratio:.0f}.")
    if stage.mapped:
        change = float((fitted - image).norm() / image.norm())
        text = f"The object's intensities differ from the template's by {change:.0%}, beyond a common factor."
        yield Finding("intensity", change, text)
    if stage.wary and stage.weight >= STIFF * weight_unit(solution.task.regularizer):
        yield Finding("stiff", stage.weight, "The views support no more than a rigid motion.")


def _requires_grad(task: Task, weights: Tensor | None) -> bool:
    if any(t is not None and t.requires_grad for t in (task.template, task.data, task.weights, weights)):
        return True
    # A user's operator may hold parameters anywhere, and only running it shows them.
    known = isinstance(task.operator, Projector)
    return not known and measure(task.operator, task.template[:1], task.grid.ndim).requires_grad
