"""Reasons to distrust a reconstruction, found from its residual."""

import math

import torch
from torch import Tensor

from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.optim import Status
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction.mix_ups import better_geometries
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import random_signs

GOOD_FIT = 0.005  # a relative misfit that discretisation alone can leave
FAR_ABOVE_NOISE = 2.5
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
    with solver_mode(solution.point.device):
        problem, task, x = solution.problem(), solution.task, solution.point
        image = problem.model.image(x, problem.model.quickly_warped(problem.model.parts(x)[0]))
        prediction, projection = problem.misfit.linearize_prediction(image)
        if problem.misfit.intensity_scale(prediction) < 0:
            findings.append("The data fit with a negative intensity factor: line integrals are MINUS the logarithm.")
        residuals, comparison = problem.misfit.linearize_residual(prediction)
        residual, jacobian, image = residuals[0], projection.then(comparison), image[0]
        misfit = float(residual.norm()) / RESIDUAL_FACTOR
        findings += (mix_ups := better_geometries(task, fits_well=misfit <= GOOD_FIT))
        if misfit <= GOOD_FIT:
            return findings
        if (excess := excess_over_noise(residual, problem.misfit)) > FAR_ABOVE_NOISE:
            findings.append(
                f"The misfit ({misfit:.1%} of the data) stays {excess:.0f} times above the noise: "
                "check the geometry, and that the template shows the same object."
            )
        if not (task.source or mix_ups):
            pull, chance = jacobian.transpose(torch.stack([residual, residual * random_signs(residual, 0)])[None])[0]
            score, pixel = strongest_spot(pull.sum(0), chance.sum(0), image.abs().sum(0), solution.layout.image.spacing)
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
