"""From a batch's solution to each item's `Result`."""

from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch import refinement
from lddmm_torch.objective.misfit import measure
from lddmm_torch.objective.model import Model
from lddmm_torch.objective.motion import Motion, weight_unit
from lddmm_torch.objective.source import contrast_of
from lddmm_torch.optim import Status
from lddmm_torch.physics import Finding
from lddmm_torch.reconstruction.allowances import Allowances
from lddmm_torch.reconstruction.discretization import SMALL_VOLUME
from lddmm_torch.reconstruction.held_out import Refits
from lddmm_torch.reconstruction.implicit import differentiable_point
from lddmm_torch.reconstruction.result import Result
from lddmm_torch.reconstruction.review import STIFF
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.stage import Stage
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
    model, misfit = problem.model, problem.misfit
    solved = model.deformation(x)
    with torch.no_grad():
        determinants = solved._least_determinants().T.tolist()
    whole = Model(
        Motion(replace(solution.layout, image=task.grid), task.regularizer, task.affine, x), task.template, task.pde
    )
    moving, deformation = model.parts(x)[0], replace(solved, grid=task.grid)
    warped = (
        whole.warped(moving) if tracked or task.template[0].numel() <= SMALL_VOLUME else whole.quickly_warped(moving)
    )
    del whole  # it may hold gigabytes
    sources = contrast_of(task.template) * model.unknowns.split(x)["source"] if task.source else None
    images = warped if sources is None else warped + sources
    projections = misfit.predict(resize(images, corrected.grid.shape))
    scales = misfit.whitened(None).intensity_scale(projections)
    with torch.no_grad():
        # With an intensity map, the image that fits the data is not the one that is returned.
        fitted = model.image(x, resize(warped, corrected.grid.shape)) if solution.task.mapped else images
        prediction = misfit.predict(fitted) if solution.task.mapped else projections
        misfits = misfit.relative(prediction).tolist()
        factors = misfit.intensity_scale(prediction) / scales
    findings, geometries = allowances.findings(), allowances.geometries()

    results = []
    for item, (least, least_inverse) in enumerate(determinants):
        own, stage = solution[item], solution.stages[item]
        least = least if least_inverse > 0 else min(least, least_inverse)
        status = own.statuses[0] if least > 0 or own.statuses[0] is Status.INTERRUPTED else Status.FOLDED
        refined = _refined(own, factors[item] * fitted[item], scales[item]) if refine else None
        pictures = [images[item], None if sources is None else sources[item], refined]
        image, source, refined = (p if channels or p is None else p[0] for p in pictures)
        assert image is not None
        found = [*findings[item], *_noise_findings(stage)]
        if stage.wary and stage.weight >= STIFF * weight_unit(task.regularizer):
            found.append(Finding("stiff", stage.weight, "The views support no more than a rigid motion."))
        if stage.mapped:
            found.append(_intensity_finding(factors[item] * fitted[item], resize(images[item], corrected.grid.shape)))
        figures = stage.weight, status, misfits[item], least, own.histories[0]
        extras = refined, tuple(found), None if geometries is None else geometries[item]
        results.append(Result(image, source, deformation[item], scales[item], *figures, own, *extras))
    return results


def _noise_findings(stage: Stage) -> list[Finding]:
    if not stage.gains:
        return []
    ratio = max(stage.gains) / min(stage.gains)
    text = f"The errors are smooth along the detector: the broadest are {ratio:.0f} times the finest, and count less."
    return [Finding("noise", ratio, text)]


def _intensity_finding(mapped: Tensor, image: Tensor) -> Finding:
    change = float((mapped - image.detach()).norm() / image.detach().norm())
    text = f"The object's intensities differ from the template's by {change:.0%}, beyond a common factor."
    return Finding("intensity", change, text)


@torch.no_grad()
def _refined(solution: Solution, image: Tensor, scale: Tensor) -> Tensor:
    task, image, scale = solution.task, image.detach(), scale.detach()

    def refit(kept: Tensor) -> Tensor:
        refits = Refits(solution, [solution.layout], kept[:, None])
        refits.descend({0: solution.stages[0]})
        return refits.images()[:, 0] / scale

    weights = None if task.weights is None else task.weights[0]
    return refinement.refine(image, task.template[0], task.data[0] / scale, weights, task.operator, task.grid, refit)


def _requires_grad(task: Task, weights: Tensor | None) -> bool:
    if any(t is not None and t.requires_grad for t in (task.template, task.data, task.weights, weights)):
        return True
    # A user's operator may hold parameters anywhere, and only running it shows them.
    known = isinstance(task.operator, Projector)
    return not known and measure(task.operator, task.template[:1], task.grid.ndim).requires_grad
