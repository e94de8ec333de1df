"""Between the solver's state and the user's forms of it: `initial`, and checkpoints."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, VelocityField
from lddmm_torch.model.intensity import contrast_of
from lddmm_torch.model.task import Task
from lddmm_torch.model.variances import Variances
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.report.progress import Checkpoint
from lddmm_torch.report.result import Result
from lddmm_torch.solve.levels import Solver
from lddmm_torch.solve.solution import State

Initial = Result | Checkpoint | Tensor
LEVELS, NOISE_LEVELS, SIMULATED = "variances of the unknowns", "variances of the noise", "simulated "


def checkpoint_of(solver: Solver, item: int) -> Checkpoint:
    state, template = solver.state(), solver.corrector.task.template[item][None]
    source = state.blocks["source"][item] * contrast_of(template)[0] if "source" in state.blocks else None
    deformation = solver.iterate.problem.model.deformation(solver.iterate.point)[item]
    fitted = {name: values for name, values in state.blocks.items() if name not in (*state.space.shapes, "source")}
    if state.levels is not None and state.noise is not None:
        fitted |= {LEVELS: state.levels, NOISE_LEVELS: state.noise.variances.levels}
        fitted |= {SIMULATED + name: values for name, values in state.simulated.items()}
    own, history = tuple((name, values[item]) for name, values in fitted.items()), tuple(solver.histories[item])
    return Checkpoint(state.level, deformation, solver.present_weights()[item], source, history, own, _model(solver))


def _model(solver: Solver) -> str:
    task = solver.corrector.task
    terms = [(term.name, term.shape) for term in task.all_terms()]
    model = f"{task.affine} {terms} {task.first_noise(automatic=True)} {task.source or solver.wanted is None}"
    return model if (parts := solver.layouts[-1].parts) is None else f"{model} {parts.labels}"


def warm_start(initials: Sequence[Initial], solver: Solver) -> State:
    """The state from which a batch goes on, with its history. `initials` are of one kind, with one for each item."""
    task, layouts = solver.corrector.task, solver.layouts
    weights = solver.wanted or [1.0] * len(task)
    points = [_as_checkpoint(*pair, task, layouts) for pair in zip(initials, weights, strict=True)]
    each = [_fitted(point.deformation, task, layouts[-1]) for point in points]
    space = FlowSpace(layouts[-1], task.regularizer, task.affine, task.template)
    blocks = space.split(torch.stack([space.point_of(deformation) for deformation in each]))
    if len(sources := [point.source for point in points if point.source is not None]) == len(points):
        blocks["source"] = torch.stack(sources).detach().to(task.template) / contrast_of(task.template)
    solver.histories = [list(point.history) for point in points]
    if all(point.model == _model(solver) for point in points):
        for parts in zip(*(point.fitted for point in points), strict=True):
            blocks[parts[0][0]] = torch.stack([values for _, values in parts]).to(task.template)
    state = State(points[0].level, space, blocks, solver.wanted and [point.weight for point in points])
    if LEVELS not in blocks or (noise := task.first_noise(automatic=True)) is None:
        return state
    noise = replace(noise, variances=Variances(task.template.new_empty(0), blocks.pop(NOISE_LEVELS)))
    simulated = {name.removeprefix(SIMULATED): blocks.pop(name) for name in list(blocks) if name.startswith(SIMULATED)}
    return replace(state, levels=blocks.pop(LEVELS), noise=noise, simulated=simulated)


def _as_checkpoint(initial: Initial, weight: float, task: Task, layouts: list[Layout]) -> Checkpoint:
    """A checkpoint goes on as it was. Anything else skips the levels whose velocity grid would lose its detail."""
    if isinstance(initial, Checkpoint):
        return initial
    layout, ndim = layouts[-1], task.grid.ndim
    level = sum(coarser.cells != layout.cells for coarser in layouts) - 1
    if isinstance(initial, Result):
        source = None if initial.source is None else initial.source.reshape(-1, *initial.source.shape[-ndim:])
        return Checkpoint(level, initial.deformation, weight, source, ())
    if initial.ndim != ndim + 2 or initial.shape[1] != ndim:
        raise ValueError(f"An initial velocity must be (time nodes, {ndim}, *cells), not {tuple(initial.shape)}.")
    given = layout.deformation(initial, initial.new_zeros(ndim, ndim + 1))
    return Checkpoint(level, given, weight, None, ())


def _fitted(given: Deformation, task: Task, layout: Layout) -> Deformation:
    """The deformation on this solve's device, box and time nodes."""
    extents, ndim = (given.grid.extent, task.grid.extent), task.grid.ndim
    if len(extents[0]) != len(extents[1]) or not all(map(lambda a, b: math.isclose(a, b, rel_tol=1e-3), *extents)):
        raise ValueError(
            f"The initial deformation is for an image {given.grid.shape} of other proportions than the template's "
            f"{task.grid.shape}: start from a result of the same field of view."
        )
    velocity, affine = (part.detach().to(task.template).clone() for part in (given.velocity, given.affine))
    if not (velocity.isfinite().all() and affine.isfinite().all()):
        raise ValueError("The initial velocity has values that are NaN or infinite.")
    if affine.any() and not task.affine:
        raise ValueError("The initial deformation has an affine part, so it needs affine=True.")
    if given.padding != layout.padding or velocity.shape[-ndim - 2] != layout.nodes:
        field = VelocityField(given.grid.padded(given.padding, velocity.shape[-ndim:]))
        points = layout.velocity.centers(velocity)
        times = [node / (layout.nodes - 1) for node in range(layout.nodes)] if layout.nodes > 1 else [0.5]
        velocity = torch.stack([field(velocity, points, time) for time in times], -3).unflatten(-1, layout.cells)
    return replace(given, velocity=velocity, affine=affine, padding=layout.padding)
