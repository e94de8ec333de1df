"""The library's main entry."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.warp import resolve_pde
from lddmm_torch.objective import Regularizer
from lddmm_torch.objective.distances import Distance, resolve_distance
from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, Operator, measure
from lddmm_torch.objective.regularizers import resolve_regularizer
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.reconstruction import inputs
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.reconstruction.implicit import differentiable_point
from lddmm_torch.reconstruction.memory import check_memory
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.progress import Callback, Checkpoint
from lddmm_torch.reconstruction.result import Result, stack
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.source import MultilevelWithSource
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.reconstruction.warm_start import Initial, warm_start
from lddmm_torch.tensors import ArrayLike, without_autocast
from lddmm_torch.tomography import Projector

DEFAULT_SOLVER, DEFAULT_DISCRETIZATION = GaussNewton(), Discretization()
TIGHT_TOLERANCE = 1e-4


def reconstruct(
    template: ArrayLike,
    sinogram: ArrayLike,
    projector: Operator,
    *,
    pde: str | PDE = "transport",
    distance: str | Distance = "ncc",
    regularizer: str | Regularizer = "curvature",
    weight: str | float | Tensor = "auto",
    solver: GaussNewton = DEFAULT_SOLVER,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
    data_weights: ArrayLike | None = None,
    affine: bool = True,
    source: bool = False,
    channels: bool = False,
    initial: Initial | None = None,
    callback: Callback | None = None,
) -> Result:
    """Deform `template` until its projections fit `sinogram`: minimise 1e6 D(K f(v), g) + weight · R(v).

    The result is differentiable in whatever requires grad. Leading axes are a batch and broadcast; its items are
    solved one after the other, each to its own end.

    Args:
        template: (..., *image_shape), a tensor or a NumPy array.
        sinogram: (..., *sinogram_shape). Values that are not finite are masked out, with a warning.
        projector: K; a `Projector`, `Identity` or any differentiable function of one image.
        pde: "transport" keeps intensities, and "continuity" keeps mass.
        distance: "ncc" ignores a factor between the template's and the data's intensities, and "ssd" does not.
        regularizer: "diffusion", "curvature" or "third_order".
        weight: a positive number, a tensor with one for each item, or "auto" to choose it from the data.
        solver: when the Gauss–Newton and CG iterations stop.
        discretization: the grids and the levels.
        data_weights: factors on the squared residuals, such as inverse variances; 0 masks a measurement out.
        affine: search for a turn, shift and zoom first, and fit an affine map along with the flow.
        source: add a sparse, piecewise constant term after the warp, for structure that the template lacks.
        channels: the axis before the image's holds channels that share one deformation, in the sinogram too.
        initial: a `Result` or a velocity to start from, or a `Checkpoint` to resume.
        callback: receives a `Progress` after every step and level, and stops the solve by returning True.
    """
    wants_grad = torch.is_grad_enabled()
    inputs.check_settings(weight, solver, discretization, initial)
    # The solver's own derivatives need autograd, whatever mode the caller is in.
    with torch.inference_mode(False), torch.set_grad_enabled(wants_grad):
        image, data, weights = inputs.gather_arrays(template, sinogram, data_weights)
        with without_autocast(image.device):
            image_shape, data_shape = inputs.shapes_of(projector, image, channels)
            inputs.check_sinogram(data.shape, data_shape, projector, channels)
            image, data, weights = inputs.as_batch(image, data, weights, image_shape, data_shape, channels, projector)
            batch = image.shape[: -len(image_shape) - 1]
            grid = Grid.of_image(image_shape, getattr(projector, "pixel_size", 1.0))
            model = resolve_pde(pde), resolve_distance(distance), resolve_regularizer(regularizer)
            whole = Task(image, data, weights, projector, grid, *model, affine, source)
            if discretization.smooth is None:
                discretization = replace(discretization, smooth=solver.tolerance < TIGHT_TOLERANCE)
            layouts = plan_levels(discretization, grid, whole.coarsens)
            tasks = {index: _item(whole, index) for index in itertools.product(*map(range, batch))}
            for index, task in tasks.items():
                inputs.check_content(task, f" of item {list(index)}" if index else "")
            check_memory(next(iter(tasks.values())), layouts[-1])
            each_weight = inputs.per_item(weight, batch)

            results = []
            for index, task in tasks.items():
                wanted = each_weight[index] if isinstance(each_weight, Tensor) else each_weight
                number = wanted.item() if isinstance(wanted, Tensor) else wanted
                with torch.no_grad():
                    fixed = task.detached()
                    start = None if initial is None else warm_start(_pick(initial, index, grid), fixed, layouts, number)
                    driver = MultilevelWithSource if source else Multilevel
                    solution = driver(fixed, layouts, solver, number, callback).run(start)
                results.append(_result(solution, task, wanted, channels))
            for size in reversed(batch):
                results = [stack(results[first : first + size]) for first in range(0, len(results), size)]
            return results[0]


def _item(whole: Task, index: tuple[int, ...]) -> Task:
    operator = whole.operator.select(index[0]) if index and isinstance(whole.operator, Projector) else whole.operator
    weights = None if whole.weights is None else whole.weights[index]
    return replace(whole, template=whole.template[index], data=whole.data[index], weights=weights, operator=operator)


def _pick(initial: Initial, index: tuple[int, ...], grid: Grid) -> Initial:
    """This item's start. One without batch axes serves all items."""
    if isinstance(initial, Checkpoint):
        return initial
    batch = (initial.velocity if isinstance(initial, Result) else initial).shape[: -grid.ndim - 2]
    if batch and (len(batch) != len(index) or any(i >= size for i, size in zip(index, batch, strict=True))):
        raise ValueError(f"initial has the batch axes {tuple(batch)}, which are not those of the inputs.")
    for position in index[: len(batch)]:
        initial = initial[position]
    return initial


def _result(solution: Solution, task: Task, weight: float | Tensor | None, channels: bool) -> Result:
    problem, x = solution.problem(task), solution.point
    weight = weight if isinstance(weight, Tensor) else solution.penalty.weight
    if torch.is_grad_enabled() and _requires_grad(task, weight):
        x = differentiable_point(solution, task, weight)
    deformation, source = problem.unknowns.deformation(x), problem.source(x)
    image = deformation.warp_image(task.template, pde=task.pde)
    image = image if source is None else image + source
    prediction = problem.misfit.predict(image)
    with torch.no_grad():
        misfit = float(problem.misfit.compare(prediction).norm()) / RESIDUAL_FACTOR
        least, least_inverse = (float(deformation.jacobian_determinant(way).min()) for way in (False, True))
    least = least if least_inverse > 0 else min(least, least_inverse)
    if not channels:
        image, source = image[0], None if source is None else source[0]
    status = solution.status if least > 0 or solution.status is Status.INTERRUPTED else Status.FOLDED
    scale, chosen = problem.misfit.intensity_scale(prediction), solution.penalty.weight
    return Result(image, source, deformation, scale, chosen, status, misfit, least, solution.history, solution)


def _requires_grad(task: Task, weight: float | Tensor) -> bool:
    if any(isinstance(t, Tensor) and t.requires_grad for t in (task.template, task.data, task.weights, weight)):
        return True
    # A user's operator may hold parameters anywhere, and only running it shows them.
    known = isinstance(task.operator, Projector)
    return not known and measure(task.operator, task.template, task.grid.ndim).requires_grad
