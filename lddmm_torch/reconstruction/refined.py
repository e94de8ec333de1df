"""Refining a solution's image, with refits that have not seen the views that judge it."""

from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch import refinement
from lddmm_torch.reconstruction.held_out import Refits
from lddmm_torch.reconstruction.solution import Solution

# Where the contrast has changed, motion fits each view by a bend of its own, which a brief refit without that view
# keeps. So there a refit passes through these multiples of the weight, and the stiff ones undo such bends.
FORGETTING = (30, 5, 1)


@torch.no_grad()
def refined_image(solution: Solution, image: Tensor, scale: Tensor) -> Tensor:
    """For one item, whose `image` (C, *shape) fits the data after the factor `scale`."""
    task, stage = solution.task, solution.stages[0]

    def refit(kept: Tensor) -> Tensor:
        refits = Refits(solution, [solution.layout], kept[:, None])
        for factor in FORGETTING if stage.suspect else (1,):
            refits.descend({0: replace(stage, weight=factor * stage.weight)})
        return refits.images()[:, 0] / scale

    weights = None if task.weights is None else task.weights[0]
    return refinement.refine(image, task.template[0], task.data[0] / scale, weights, task.operator, task.grid, refit)
