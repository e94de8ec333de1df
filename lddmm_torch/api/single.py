"""The library's main entry."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.api import inputs
from lddmm_torch.api.parts import parts_of
from lddmm_torch.api.warm_start import Initial, checkpoint_of, warm_start
from lddmm_torch.deformation import Grid
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.warp import resolve_pde
from lddmm_torch.model.corrections import Corrections
from lddmm_torch.model.distances import Distance, resolve_distance
from lddmm_torch.model.noise import Noise
from lddmm_torch.model.operators import Operator
from lddmm_torch.model.priors import Prior
from lddmm_torch.model.repeats import merged
from lddmm_torch.model.task import Task
from lddmm_torch.model.terms import Term
from lddmm_torch.motion.regularizers import Regularizer, resolve_regularizer
from lddmm_torch.optim import GaussNewton
from lddmm_torch.precision import full_precision
from lddmm_torch.refinement.denoised import Denoiser
from lddmm_torch.report.finish import results_of
from lddmm_torch.report.progress import Callback, Progress
from lddmm_torch.report.result import Result, stack
from lddmm_torch.solve.discretization import Discretization, plan_levels, solved_shape
from lddmm_torch.solve.levels import Listener, Solver
from lddmm_torch.solve.memory import items_at_once
from lddmm_torch.solve.solution import Step
from lddmm_torch.tensors import ArrayLike
from lddmm_torch.tomography.physics import from_physics

DEFAULT_SOLVER, DEFAULT_DISCRETIZATION = GaussNewton(), Discretization()
TIGHT_TOLERANCE = 1e-4  # under it, the kinks of a multilinear velocity stall the solve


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
    parts: ArrayLike | None = None,
    affine: bool = True,
    source: bool = False,
    refine: bool | Denoiser = False,
    corrections: Corrections | None = None,
    channels: bool = False,
    initial: Initial | None = None,
    callback: Callback | None = None,
    terms: Sequence[Term] = (),
    prior: Prior | None = None,
    noise: Noise | None = None,
) -> Result:
    """Deform `template` until its projections fit `sinogram`: minimise 1e6 D(K f(v), g) + weight · R(v).

    The result is differentiable in whatever requires grad. Leading axes are a batch and broadcast; each item has its
    own weight, steps and stop, and on a GPU they are solved in lockstep.

    Args:
        template: (..., *image_shape), a tensor or a NumPy array.
        sinogram: (..., *sinogram_shape). Values that are not finite are masked out, with a warning.
        projector: K; a `Projector`, `Identity` or any differentiable function of one image.
        pde: "transport" keeps intensities, and "continuity" keeps mass.
        distance: "ncc" ignores a factor between the template's and the data's intensities, and "ssd" does not.
        regularizer: "diffusion", "curvature" or "third_order".
        weight: a positive number, a tensor with one for each item, or "auto" for variances from the data.
        solver: when the Gauss–Newton and CG iterations stop.
        discretization: the grids and the levels.
        data_weights: factors on the squared residuals, such as inverse variances; 0 masks a measurement out.
        parts: integer labels (*image_shape). Each has a motion of its own, so parts may slide or come apart.
        affine: search for a turn, shift and zoom first, and fit an affine map along with the flow.
        source: add a sparse, piecewise constant term after the warp, for structure that the template lacks.
        refine: also give `result.refined`, the best image that template and data allow. It has no gradient.
            A denoiser of images (B, 1, *shape) takes the place of the built-in priors.
        corrections: the imperfections of template and scanner to allow for. `None` is `Corrections()` when the
            weight is "auto", and none of them when it is given.
        channels: the axis before the image's holds channels that share one deformation, in the sinogram too.
        initial: a `Result` or a velocity to start from, or a `Checkpoint` to resume.
        callback: receives a `Progress` after every step and level, and stops that item's solve by returning True.
        terms: further parts of the model, each with unknowns of its own.
        prior: a further penalty on the velocity (B, nodes, d, *cells).
        noise: a noise model in place of the one that `corrections` choose.
    """
    wants_grad = torch.is_grad_enabled()
    inputs.check_settings(weight, solver, discretization, initial)
    inputs.check_model(
        terms, prior, noise, {"affine": affine, "source": source, "refine": refine, "channels": channels}
    )
    if parts is not None and prior is not None:
        raise ValueError("A prior is a penalty on one velocity, and parts have one each: leave one of the two out.")
    inputs.check_callback(callback)
    corrections = inputs.resolve_corrections(corrections, weight)
    if discretization.smooth is None:
        discretization = replace(discretization, smooth=solver.tolerance < TIGHT_TOLERANCE)
    # The solver's own derivatives need autograd, whatever mode the caller is in.
    with torch.inference_mode(False), torch.set_grad_enabled(wants_grad):
        image, data, weights = inputs.gather_arrays(template, sinogram, data_weights)
        with full_precision(image.device):
            projector, data, weights = from_physics(projector, image, data, weights)
            image_shape, data_shape = inputs.shapes_of(projector, image, channels)
            inputs.check_sinogram(data.shape, data_shape, projector, channels)
            arrays = inputs.as_batch(image, data, weights, image_shape, data_shape, channels, projector)
            batch = tuple(arrays[0].shape[: -len(image_shape) - 1])
            grid = Grid.of_image(image_shape, getattr(projector, "pixel_size", 1.0))
            model = resolve_pde(pde), resolve_distance(distance), resolve_regularizer(regularizer)
            scans = inputs.flat_batch(*arrays, projector, batch)
            whole = Task(*scans, grid, *model, affine, source, corrections, tuple(terms), prior, noise)
            inputs.check_content(whole, batch)
            pieces = None if parts is None else parts_of(parts, whole.template.detach().mean((0, 1)))
            whole = merged(whole) if corrections.noise and not corrections.geometry else whole
            whole_grid = (
                source or callable(refine) or refine or discretization != replace(DEFAULT_DISCRETIZATION, smooth=False)
            )
            shape = grid.shape if whole_grid or not whole.coarsens else solved_shape(grid, whole.bin_width)
            layouts = plan_levels(
                discretization, grid.with_shape(shape), whole.coarsens, isinstance(weight, str), pieces
            )
            size = items_at_once(whole, layouts[-1])
            given, numbers = inputs.per_item(weight, batch)
            indices = itertools.product(*map(range, batch))
            initials = [] if initial is None else [inputs.initial_of(initial, index, grid) for index in indices]

            results: list[Result] = []
            for first in range(0, len(whole), size):
                group = slice(first, first + size)
                task = whole[list(range(len(whole))[group])]
                with torch.no_grad():
                    listener = callback and _listener(callback, first)
                    solving = Solver(
                        task.coarsened(shape).detached(), layouts, solver, numbers[group] or None, listener
                    )
                    solution = solving.run(warm_start(initials[group], solving) if initials else None)
                    corrector = solving.corrector
                    del solving  # it may hold gigabytes
                own_weights = None if given is None else given[group]
                results += results_of(solution, corrector, task, own_weights, refine, channels)
            for count in reversed(batch):
                results = [stack(results[first : first + count]) for first in range(0, len(results), count)]
            return results[0]


def _listener(callback: Callback, first: int) -> Listener:
    def listen(item: int, step: Step, solver: Solver, level_ends: bool) -> bool:
        checkpoint = checkpoint_of(solver, item) if level_ends else None
        return callback(Progress(step, len(solver.layouts), checkpoint, first + item)) is True

    return listen
