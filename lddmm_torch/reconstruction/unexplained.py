"""What the residual shows of the errors that no deformation of the template removes."""

import torch
from torch import Tensor

from lddmm_torch.objective.distances import best_factors
from lddmm_torch.objective.linear import Linear
from lddmm_torch.objective.model import Model
from lddmm_torch.objective.source import contrast_of
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.separable import blur

STEPS = 12  # of conjugate gradients; they undo the blur of a back-projection, as its filter would
NEARBY = 1.0  # pixels over which errors are taken to be alike in size
# Before the data are seen, an error is expected to be as large as the change over a pixel, plus these shares of the
# pixel's value and of the image's root mean square.
OF_VALUE, ANYWHERE = 0.3, 0.03


def fitted_and_shown(solution: Solution, model: Model) -> tuple[Tensor, Tensor]:
    """The image (B, C, *shape) that is projected, and the result's, which has no intensity map."""
    task, x = solution.task, solution.point
    warped = model.quickly_warped(model.parts(x)[0])
    shown = warped + contrast_of(task.template) * model.unknowns.split(x)["source"] if task.source else warped
    return model.image(x, warped), shown


def unexplained_variance(solution: Solution) -> Tensor:
    """The local mean square (C, *shape) of the image's error, for one item.

    The residual is traced back to the likeliest error that would cause it. To that comes what the fit projected but
    the image does not show, such as an intensity map.
    """
    with solver_mode(solution.point.device):
        problem = solution.problem()
        misfit, (fitted, shown) = problem.misfit.whitened(None), fitted_and_shown(solution, problem.model)
        prediction, projection = misfit.linearize_prediction(fitted)
        residual, comparison = misfit.linearize_residual(prediction)
        unit = fitted.abs().amax().clamp(min=torch.finfo(fitted.dtype).tiny)
        truth = fitted - _least_squares(projection.then(comparison), _expected(fitted / unit), residual, unit)
        factor = best_factors(fitted.flatten(1) / unit, shown.flatten(1) / unit)
        return blur((shown - factor * truth)[0].square(), (NEARBY,) * solution.task.grid.ndim)


def _expected(image: Tensor) -> Tensor:
    """The error's variance before the data are seen, up to a factor."""
    axes = [axis for axis in range(2, image.ndim) if image.shape[axis] > 1]
    slopes = sum(slope.square() for slope in torch.gradient(image, dim=axes))
    return slopes + (OF_VALUE * image).square() + ANYWHERE**2 * image.square().mean()


def _least_squares(matrix: Linear, prior: Tensor, residual: Tensor, unit: Tensor) -> Tensor:
    """Some steps towards the e with `matrix` e = `residual` and the least Σ e² / `prior`. It is sought in `unit`s."""
    error, direction, last = torch.zeros_like(prior), torch.zeros_like(prior), prior.new_ones(())
    tiny = torch.finfo(prior.dtype).tiny
    for _ in range(STEPS):
        pull = unit * matrix.transpose(residual[:, None])[:, 0]
        size = (pull.square() * prior).sum().clamp(min=tiny)
        direction = prior * pull + size / last * direction
        change = matrix.apply(unit * direction[:, None])[:, 0]
        length = size / change.square().sum().clamp(min=tiny)
        error, residual, last = error + length * direction, residual - length * change, size
    return unit * error
