"""From a batch's solution to each item's `Result`."""

from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch import refinement
from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, measure
from lddmm_torch.objective.source import contrast_of
from lddmm_torch.optim import Status
from lddmm_torch.reconstruction.allowances import Allowances
from lddmm_torch.reconstruction.implicit import differentiable_point
from lddmm_torch.reconstruction.result import Result
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector


def results_of(
    solution: Solution, allowances: Allowances, task: Task, weights: Tensor | None, refine: bool, channels: bool
) -> list[Result]:
    """`task` and `weights` are the user's, with whatever gradients they carry."""
    tracked = torch.is_grad_enabled() and _requires_grad(task, weights)
    corrected = allowances.in_graph(task) if tracked else solution.task
    x = differentiable_point(solution, corrected, weights) if tracked else solution.point
    problem = solution.problem(corrected)
    model, misfit = problem.model, problem.misfit
    deformation = replace(model.deformation(x), grid=task.grid)
    warped = deformation.warp_image(task.template, pde=task.pde)
    sources = contrast_of(task.template) * model.unknowns.split(x)["source"] if task.source else None
    images = warped if sources is None else warped + sources
    prediction = model.prediction(x, model.image(x, resize(warped, solution.layout.image.shape)), misfit)
    scales = misfit.intensity_scale(prediction)
    with torch.no_grad():
        misfits = (misfit.unwhitened(misfit.compare(prediction)).norm(dim=1) / RESIDUAL_FACTOR).tolist()
        determinants = deformation._least_determinants().T.tolist()
    findings, geometries = allowances.findings(), allowances.geometries()

    results = []
    for item, (least, least_inverse) in enumerate(determinants):
        own = solution[item : item + 1]
        least = least if least_inverse > 0 else min(least, least_inverse)
        status = own.statuses[0] if least > 0 or own.statuses[0] is Status.INTERRUPTED else Status.FOLDED
        refined = _refined(own.task, images[item], scales[item]) if refine else None
        pictures = [images[item], None if sources is None else sources[item], refined]
        image, source, refined = (p if channels or p is None else p[0] for p in pictures)
        assert image is not None
        figures = own.stages[0].weight, status, misfits[item], least, own.histories[0]
        extras = refined, findings[item], None if geometries is None else geometries[item]
        results.append(Result(image, source, deformation[item], scales[item], *figures, own, *extras))
    return results


@torch.no_grad()
def _refined(task: Task, image: Tensor, scale: Tensor) -> Tensor:
    weights = None if task.weights is None else task.weights[0]
    return refinement.refine(image.detach(), task.template[0], task.data[0] / scale, weights, task.operator, task.grid)


def _requires_grad(task: Task, weights: Tensor | None) -> bool:
    if any(t is not None and t.requires_grad for t in (task.template, task.data, task.weights, weights)):
        return True
    # A user's operator may hold parameters anywhere, and only running it shows them.
    known = isinstance(task.operator, Projector)
    return not known and measure(task.operator, task.template[:1], task.grid.ndim).requires_grad
