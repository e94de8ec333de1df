"""Refining a solution's image, with refits that have not seen the views that judge it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lddmm_torch import refinement
from lddmm_torch.model.operators import measure
from lddmm_torch.model.problem import Problem
from lddmm_torch.optim import GaussNewton
from lddmm_torch.optim.descent import descend
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.refinement.denoised import Denoiser
from lddmm_torch.refinement.splits import splits_of
from lddmm_torch.report.findings import Flaws
from lddmm_torch.solve.solution import Solution, enter

# A refit starts from the whole fit, and has only to let go of what the missing views held in place.
REFIT = GaussNewton(tolerance=0.02, max_iterations=3, cg_tolerance=0.1, max_cg_iterations=15)


@torch.no_grad()
def refined_image(solution: Solution, flaws: Flaws, scale: Tensor, refine: bool | Denoiser) -> Tensor:
    """For one item, in the intensities in which the data are `scale` times its views."""
    task = flaws.taken_from(solution.task)
    weights = torch.ones_like(task.data[0]) if task.weights is None else task.weights[0]
    blind = splits_of(task.operator, weights, task.template[0, 0].numel()).blind

    def guide(problem: Problem, x: Tensor) -> Tensor:
        model = problem.model
        image = model.warped(model.flows(x)[:, 0], quickly=True)
        # Held-out views cannot vouch for what a fitted change does within a missing arc.
        image = image if blind else model.on_image(image, model.parts(x)[1])
        factor = task.misfit().intensity_scale(measure(task.operator, image, task.grid.ndim))
        return image * factor / scale

    def refit(kept: Tensor) -> Tensor:
        images = []
        for mask in kept.split(1):
            iterate = enter(replace(solution.task, kept=mask), solution.layout, solution.state)[0]
            evaluate = partial(iterate.problem.evaluate, penalty=iterate.penalty)
            iterate = descend(evaluate, iterate, [REFIT], recycler=Recycler(iterate.point))[0]
            images.append(guide(iterate.problem, iterate.point))
        return torch.cat(images)

    image, denoiser = guide(*solution.problem())[0], refine if callable(refine) else None
    return refinement.refine(
        image, task.template[0], task.data[0] / scale, weights, task.operator, task.grid, refit, denoiser
    )
