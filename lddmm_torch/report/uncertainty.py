"""Error bars on the motion and on the image, from the model's posterior."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.model.distances import best_factors
from lddmm_torch.model.operators import linearize_operator
from lddmm_torch.motion.unknowns import Unknowns
from lddmm_torch.optim.linear import Linear
from lddmm_torch.precision import solver_mode
from lddmm_torch.report.findings import Flaws
from lddmm_torch.separable import blur
from lddmm_torch.solve.posterior import sample_flows
from lddmm_torch.solve.solution import Solution

STEPS = 12  # of conjugate gradients; they undo the blur of a back-projection, as its filter would
NEARBY = 1.0  # pixels over which errors are taken to be alike in size
# Before the data are seen, an error is expected to be as large as the change over a pixel, plus these shares of the
# pixel's value and of the image's root mean square.
OF_VALUE, ANYWHERE = 0.3, 0.03

_latest: "WeakKeyDictionary[Solution, tuple[tuple[int, int], Tensor]]" = WeakKeyDictionary()


def sample_deformations(solution: Solution, samples: int, seed: int, position: float = 0) -> Deformation:
    """A batch of deformations of one item, at a frame's index or between two. The frames share their draws."""
    if solution not in _latest or _latest[solution][0] != (samples, seed):
        _latest[solution] = (samples, seed), sample_flows(solution, samples, seed)
    space, motion = solution.state.space, solution.task.motion
    with solver_mode(solution.task.template.device):
        blocks = Unknowns(motion.shapes(space)).split(_latest[solution][1])
        return space.deformation(motion.flow_at(space, blocks, position))


def image_deviation(solution: Solution, samples: int, seed: int, position: float = 0) -> Tensor:
    """The image's expected error (C, *shape): its spread under those deformations, and what the residual shows."""
    drawn, template = sample_deformations(solution, samples, seed, position), solution.task.template[0]
    with solver_mode(template.device):
        mean, squares = torch.zeros_like(template), torch.zeros_like(template)
        for index in range(samples):
            change = drawn[index].warp_image(template, pde=solution.task.pde).sub_(mean)
            mean.add_(change, alpha=1 / (index + 1))
            squares.addcmul_(change, change, value=index / (index + 1))
        return (squares / (samples - 1) + unexplained_variance(solution, round(position))).sqrt()


def unexplained_variance(solution: Solution, frame: int = 0) -> Tensor:
    """The local mean square (C, *shape) of the image's error, for one item.

    The residual is traced back to the likeliest error that would cause it. To that comes what the fit projected but
    the image does not show, such as an intensity map.
    """
    problem, x = solution.problem()
    model = problem.model
    warped = model.warped(model.flows(x)[:, frame], quickly=True)
    added = model.on_image.additions(warped, model.parts(x)[1])
    truth = fitted = sum(added.values(), warped)
    shown, unit = warped + added.get("source", 0), fitted.abs().amax().clamp(min=torch.finfo(fitted.dtype).tiny)
    if frame in model.operators:
        task = Flaws.of(problem, x, model.projections(x, quickly=True)).taken_from(solution.task).frame(frame)
        prediction, projection = linearize_operator(task.operator, fitted)
        residual, comparison = task.misfit().linearize(prediction)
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
