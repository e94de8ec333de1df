"""From a batch's solution to each item's `Result`."""

from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, PiecewiseDeformation, Transport
from lddmm_torch.model.cut_ends import Face, continue_past
from lddmm_torch.model.forward import Model
from lddmm_torch.model.intensity import contrast_of
from lddmm_torch.model.operators import measure
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.optim import Status
from lddmm_torch.refinement.denoised import Denoiser
from lddmm_torch.report.findings import Flaws, corrected_findings, image_findings
from lddmm_torch.report.refined import refined_image
from lddmm_torch.report.result import Result
from lddmm_torch.separable import resize
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.solve.discretization import SMALL_VOLUME
from lddmm_torch.solve.implicit import differentiable_point
from lddmm_torch.solve.solution import Solution
from lddmm_torch.tomography import Projector


def results_of(
    solution: Solution,
    corrector: Corrector,
    task: Task,
    weights: Tensor | None,
    refine: bool | Denoiser,
    channels: bool,
) -> list[Result]:
    """`task` and `weights` are the user's, with whatever gradients they carry."""
    tracked = torch.is_grad_enabled() and _requires_grad(task, weights, solution.layouts[0])
    corrected = corrector.corrected(task.coarsened(solution.task.grid.shape)) if tracked else solution.task
    problem, x = solution.problem(corrected)
    x = differentiable_point(solution, corrected, weights) if tracked else x
    model, grid = problem.model, corrected.grid

    faces = [list(corrector.cut_ends[i].open) if i in corrector.cut_ends else [] for i in range(len(task))]
    deformation, warped, determinants = _deformed(model, model.flows(x)[:, 0], task, faces, tracked)
    sources = contrast_of(task.template) * model.unknowns.split(x)["source"] if task.source else None
    images = warped if sources is None else warped + sources

    # With terms, the image that fits the data is not the one that is returned.
    shown = measure(model.operators[0], resize(images, grid.shape), grid.ndim)
    with torch.no_grad():
        solved = resize(warped.detach(), grid.shape)
        added = model.on_image.additions(solved, model.parts(x)[1])
        projections = measure(model.operators[0], sum(added.values(), solved), grid.ndim) if added else shown
        flaws, changes = Flaws.of(problem, x, projections), image_findings(solved, added)
    plain = flaws.taken_from(corrected.fitted()).misfit()
    scales, misfits = plain.intensity_scale(shown), [plain.relative(v.detach()).tolist() for v in (shown, flaws.views)]
    geometry = corrector.geometry
    errors = geometry.errors(model.unknowns.split(x)["geometry"][:, None])[:, 0].detach() if geometry else None
    vectors = geometry.vectors(errors) if geometry and errors is not None else None

    results = []
    for item, (least, least_inverse) in enumerate(determinants):
        own = solution[[item]]
        least = least if least_inverse > 0 else min(least, least_inverse)
        status = own.statuses[0] if least > 0 or own.statuses[0] is Status.INTERRUPTED else Status.FOLDED
        channel, refined = slice(None) if channels else 0, None
        if callable(refine) or refine:
            stopped = status is Status.INTERRUPTED
            refined = (
                images[item].detach() if stopped else refined_image(own, flaws[[item]], scales[item].detach(), refine)
            )
        findings = [
            *corrected_findings(corrector, item, flaws.views[item]),
            *flaws.findings(item),
            *changes[item],
            *([] if errors is None or geometry is None else geometry.findings(errors[item])),
        ]
        results.append(
            Result(
                image=images[item, channel],
                source=None if sources is None else sources[item, channel],
                deformation=deformation[item],
                intensity_scale=scales[item],
                weight=own.weights[0],
                status=status,
                misfit=misfits[bool(changes[item])][item],
                min_jacobian=least,
                history=own.histories[0],
                _solution=own,
                refined=None if refined is None else refined[channel],
                findings=tuple(findings),
                geometry_vectors=None if vectors is None else vectors[item],
            )
        )
    return results


def _final_map(deformation: Deformation, task: Task) -> tuple[Deformation, Tensor]:
    """The map on the template's own grid, and its least Jacobians in the direction that the PDE does not use."""
    forward = task.pde.pushes_forward
    if deformation.grid.shape != task.grid.shape:
        # Finer voxels reach further past the outermost particles, where the cubics extrapolate and might fold.
        deformation = replace(deformation, grid=task.grid)._denser()
    least = deformation._least_of(not forward)
    if least.min() <= 0 and deformation._least_of(forward).min() > 0:
        deformation = deformation._denser()  # the solve never had to resolve the direction that folds
        least = deformation._least_of(not forward)
    return deformation, least


def _deformed(
    model: Model, flow: Tensor, task: Task, open_faces: list[list[Face]], tracked: bool
) -> tuple[Deformation, Tensor, list[list[float]]]:
    """On the template's own grid: the map, the warped template, and the least Jacobians of the map and its inverse."""
    deformation, least_unused = _final_map(model.space.deformation(flow), task)
    forward = task.pde.pushes_forward
    if task.template[0].numel() > SMALL_VOLUME and not tracked:
        layout = replace(model.space.layout, image=task.grid, particles=deformation.particles)
        space = FlowSpace(layout, task.regularizer, task.affine, flow)
        warped = Model(space, task.motion, task.template, task.pde, []).warped(flow, quickly=True)
        ends = deformation._positions(forward)
    elif isinstance(deformation, PiecewiseDeformation):
        ends, warped = deformation._positions(forward), deformation.warp_image(task.template, pde=task.pde)
    else:
        ends = deformation._positions(forward)
        warped = task.pde(task.template, ends[:, None])
    if any(open_faces) and type(task.pde) is Transport:
        warped = warped.clone() if tracked else warped
        for item, faces in enumerate(open_faces):
            continue_past(faces, warped[item], task.template[item], ends[item], task.pde.interpolation)
    jumps = isinstance(deformation, PiecewiseDeformation)
    least = {
        forward: deformation._least_of(forward) if jumps else deformation._least_determinant(ends),
        not forward: least_unused,
    }
    return deformation, warped, torch.stack([least[True], least[False]], 1).tolist()


def _requires_grad(task: Task, weights: Tensor | None, layout: Layout) -> bool:
    if any(t is not None and t.requires_grad for t in (task.template, task.data, task.weights, weights)):
        return True
    if FlowSpace(layout, task.regularizer, False, task.template).scale.requires_grad:
        return True
    if isinstance(task.prior, torch.nn.Module) and any(each.requires_grad for each in task.prior.parameters()):
        return True
    # A user's operator may hold parameters anywhere, and only running it shows them.
    known = isinstance(task.operator, Projector)
    return not known and measure(task.operator, task.template[:1], task.grid.ndim).requires_grad
