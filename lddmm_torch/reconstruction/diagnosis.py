"""Reasons to distrust a reconstruction, found from its residual."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.optim import Status
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction.balance import balance_of
from lddmm_torch.reconstruction.held_out import can_hold_out
from lddmm_torch.reconstruction.mix_ups import better_geometries
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.support import objection
from lddmm_torch.reconstruction.unexplained import fitted_and_shown, unexplained_variance
from lddmm_torch.separable import blur
from lddmm_torch.tensors import random_signs

GOOD_FIT = 0.005  # a relative misfit that discretisation alone can leave
# An imperfect template leaves a few percent. More than this is a poor fit: the first figure for a solve that may
# have bent to imitate the residual, and the second for one that allowed for smooth errors, or changed little.
POOR_FIT, POOR_FIT_UNIMITATED = 0.1, 0.2
SMALL_CHANGE = 0.5  # of the template's squared error; to imitate most of that error takes more
FAR_ABOVE_NOISE = 2.5  # a detector's blur makes plain noise seem up to twice its rough part
SIGNIFICANT_SPOT = 6.5  # standard deviations; the largest of a million normal numbers is about 5
LONE_SPOT = 6.0  # the same among the residual's other blobs, which an imperfect template leaves everywhere
SPOT_WIDTHS = (1 / 128, 1 / 64, 1 / 32)  # in box units; the deformation imitates anything wider
# A spot is worth a warning if this share of the image's unexplained error lies within a tenth of the box, or 4 pixels.
SPOT_SHARE, SPOT_REACH, SPOT_PIXELS = 0.25, 0.1, 4


def diagnose(solution: Solution, status: Status, min_jacobian: float, refined: bool) -> list[str]:
    """For one item. A result that is `refined` already shows what the template lacks."""
    reasons = []
    if not min_jacobian > 0:
        reasons.append(f"The map folds (least Jacobian determinant {min_jacobian:.2g}): raise the weight.")
    elif status is not Status.CONVERGED:
        reasons.append(f"The solver ended with the status {status}, so the image may not be the best fit.")
    if status is Status.INTERRUPTED:
        return reasons
    with solver_mode(solution.point.device):
        return reasons + list(_from_the_residual(solution, refined))


def _from_the_residual(solution: Solution, refined: bool) -> Iterator[str]:
    problem, task = solution.problem(), solution.task
    misfit = problem.misfit.whitened(None)
    image, shown = fitted_and_shown(solution, problem.model)
    prediction, projection = misfit.linearize_prediction(image)
    if misfit.intensity_scale(prediction) < 0:
        yield "The data fit with a negative intensity factor: line integrals are MINUS the logarithm."
    residual, comparison = misfit.linearize_residual(prediction)
    size = float(residual.norm()) / RESIDUAL_FACTOR
    yield from (mix_ups := better_geometries(task, fits_well=size <= GOOD_FIT))
    balance = balance_of(task, misfit, shown) if can_hold_out(task) else None
    unimitated = solution.stages[0].gains or (balance and balance.change < SMALL_CHANGE)
    poor = size > (POOR_FIT_UNIMITATED if unimitated else POOR_FIT)
    if poor and (excess := excess_over_noise(residual[0], misfit)) > FAR_ABOVE_NOISE:
        yield (
            f"The misfit ({size:.1%} of the data) stays {excess:.0f} times above the noise: "
            "check the geometry, and that the template shows the same object."
        )
    if mix_ups:
        return
    if balance and (reason := objection(solution, shown, balance)):
        yield f"The data do not support this deformation, since {reason}."
    if size > GOOD_FIT and not (task.source or refined):
        both = torch.stack([residual, residual * random_signs(residual, 0)], 1)
        pull, chance = projection.then(comparison).transpose(both)[0].sum(1)
        pixel = lone_spot(pull, chance, image[0].abs().sum(0), task.grid.spacing)
        if pixel is not None and _share_near(pixel, solution) > SPOT_SHARE:
            yield (
                f"The residual points to structure that the template lacks, most of all near pixel {pixel}: "
                "try refine=True or source=True."
            )


def _share_near(pixel: tuple[int, ...], solution: Solution) -> float:
    variance, spacing = unexplained_variance(solution).sum(0), solution.task.grid.spacing
    offsets = [(np.arange(n) - at) * step for n, at, step in zip(variance.shape, pixel, spacing, strict=True)]
    squares = sum(offset**2 for offset in np.ix_(*offsets))
    near = torch.as_tensor(squares <= max(SPOT_REACH, SPOT_PIXELS * min(spacing)) ** 2, device=variance.device)
    return float(variance[near].sum() / variance.sum())


def excess_over_noise(residual: Tensor, misfit: Misfit) -> float:
    """The residual's size over that of its rough part, from differences two bins apart, past a detector's blur."""
    if len(residual) != misfit.data.numel() or misfit.data.shape[-1] < 8:
        return 1.0
    rows = residual.view_as(misfit.data)
    rough = rows[..., :-4] - 2 * rows[..., 2:-2] + rows[..., 4:]
    return float((rows.square().mean() / (rough.square().mean() / 6)).sqrt())


def lone_spot(pull: Tensor, chance: Tensor, image: Tensor, spacing: tuple[float, ...]) -> tuple[int, ...] | None:
    """The place of a blob in the back-projected residual that stands out from `chance`, and from all the others."""
    best, both = (1.0, -1), torch.stack([pull, chance])
    for width in (max(width, min(spacing)) for width in SPOT_WIDTHS):
        blobs = blur(both, [width / step for step in spacing]) - blur(both, [2 * width / step for step in spacing])
        others, noise = ((blobs.square() * image).flatten(1).sum(1) / image.sum()).sqrt().tolist()  # within the object
        height, where = blobs[0].abs().flatten().max(0)
        best = max(best, (float(height) / max(SIGNIFICANT_SPOT * noise, LONE_SPOT * others), int(where)))
    return None if best[1] < 0 else tuple(map(int, np.unravel_index(best[1], image.shape)))
