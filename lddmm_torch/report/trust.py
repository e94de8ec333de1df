"""How well a solve predicts views that it has not seen."""

import math
from dataclasses import replace

import numpy as np
import torch

from lddmm_torch.model.operators import measure
from lddmm_torch.motion.single import Motion
from lddmm_torch.optim import GaussNewton
from lddmm_torch.precision import solver_mode
from lddmm_torch.refinement.splits import FEWEST_VIEWS, view_parts
from lddmm_torch.report.findings import Flaws
from lddmm_torch.separable import cosines
from lddmm_torch.solve.levels import Solver
from lddmm_torch.solve.solution import Solution

PARTS = 3  # of the views; a fit to two thirds of them is much like the fit to all
FINEST_PIXELS = 2**16  # a larger image is judged on a coarser level
MOST_NOISE = 0.9  # of the template's error; the noise's estimate is too rough to take off more


def trust(solution: Solution, frame: int) -> float:
    """For one frame of one item, solved alone: the error on held-out views over that of the unchanged template.

    Frequencies are weighted by the ramp, which by the Fourier slice theorem makes it the error of an image. The data's
    own noise is taken off, as the finest octave shows it.
    """
    if not solution.task.has_views or (solution.task.frames and not solution.task.frames[frame]):
        return math.nan
    layouts = [a for a in solution.layouts if math.prod(a.image.shape) <= FINEST_PIXELS] or solution.layouts[:1]
    with solver_mode(solution.task.template.device):
        problem, x = solution.problem()
        flaws = Flaws.of(problem, x, problem.model.projections(x, quickly=True))
        task = flaws.taken_from(solution.task).frame(frame).coarsened(layouts[-1].image.shape).fitted()
        corrections = replace(task.corrections, cut_ends=False, geometry=False)
        task = replace(task, corrections=corrections, terms=(), motion=Motion())
        weights = torch.ones_like(task.data) if task.weights is None else task.weights
        if len(parts := view_parts(task.operator, weights[0], PARTS)) < FEWEST_VIEWS:
            return math.nan
        bins, errors = task.data.shape[-1], []
        for held in parts[: 3 if task.grid.ndim == 2 else 1]:
            refit = Solver(replace(task, kept=1 - held[None]), layouts, GaussNewton(0.02), solution.state.weights)
            refit.run()
            model, point = refit.iterate.problem.model, refit.iterate.point
            image = model.on_image(model.warped(model.flows(point)[:, 0], quickly=True), model.parts(point)[1])
            both = torch.cat(
                [
                    task.misfit().compare(views)
                    for views in (measure(task.operator, image, task.grid.ndim), task.unmoved)
                ]
            )
            errors.append(
                ((both.view(2, *held.shape) * held) @ cosines(bins, bins, both)).square().flatten(1, -2).sum(1)
            )
        spectra, ramp = np.array(torch.stack(errors).sum(0).tolist()), np.arange(bins) + 1
    noise = min(spectra[0, bins // 2 :].mean() * ramp.sum(), MOST_NOISE * (spectra @ ramp).min())
    error, unchanged = spectra @ ramp - noise
    return math.sqrt(error / max(unchanged, 1e-300))
