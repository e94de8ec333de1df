"""Refining a solution's image, with refits that have not seen the views that judge it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lddmm_torch import refinement
from lddmm_torch.model.operators import measure
from lddmm_torch.model.problem import Problem
from lddmm_torch.motion.flow import weight_unit
from lddmm_torch.optim import GaussNewton
from lddmm_torch.optim.descent import descend
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.refinement.denoised import Denoiser
from lddmm_torch.refinement.recipes import THOROUGH_VOXELS
from lddmm_torch.refinement.splits import splits_of
from lddmm_torch.report.findings import Flaws
from lddmm_torch.solve.levels import Solver
from lddmm_torch.solve.solution import Solution, enter

# A refit starts from the whole fit, and has only to let go of what the missing views held in place.
REFIT = GaussNewton(tolerance=0.02, max_iterations=3, cg_tolerance=0.1, max_cg_iterations=15)
# The model may take a sharp local motion for a change of the image. The paper's fit at this weight takes all for
# motion, and the held-out views judge between them.
SUPPLE_WEIGHT = 10.0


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

    def refit(fit: Solution, kept: Tensor) -> Tensor:
        images = []
        for mask in kept.split(1):
            iterate = enter(replace(fit.task, kept=mask), fit.layout, fit.state)[0]
            evaluate = partial(iterate.problem.evaluate, penalty=iterate.penalty)
            iterate = descend(evaluate, iterate, [REFIT], recycler=Recycler(iterate.point))[0]
            images.append(guide(iterate.problem, iterate.point))
        return torch.cat(images)

    fits, denoiser = [solution], refine if callable(refine) else None
    if solution.state.weights is None and denoiser is None and task.template[0, 0].numel() <= THOROUGH_VOXELS:
        supple = [SUPPLE_WEIGHT * weight_unit(task.regularizer)]
        fits.append(Solver(task.papers(), solution.layouts, GaussNewton(), supple).run())
    (image, own), *rivals = ((guide(*fit.problem())[0], partial(refit, fit)) for fit in fits)
    return refinement.refine(
        image, task.template[0], task.data[0] / scale, weights, task.operator, task.grid, own, denoiser, rivals
    )
