"""Reasons to distrust a reconstruction."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.intensity import Change
from lddmm_torch.model.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.model.operators import linearize_operator
from lddmm_torch.model.task import Task
from lddmm_torch.motion.single import Motion
from lddmm_torch.optim import Status
from lddmm_torch.precision import solver_mode
from lddmm_torch.report.findings import Flaws, beyond_a_factor, listed
from lddmm_torch.report.mix_ups import better_geometries
from lddmm_torch.report.movement import has_moved
from lddmm_torch.report.sentence import Diagnosis
from lddmm_torch.report.trust import trust
from lddmm_torch.separable import blur
from lddmm_torch.solve.posterior import BLUR
from lddmm_torch.solve.solution import Solution
from lddmm_torch.tensors import random_signs
from lddmm_torch.tomography import Projector

GOOD_FIT = 0.005  # a relative misfit that discretisation alone can leave
POOR_FIT = 0.05  # an imperfect template leaves a few percent
STRETCH, QUIETEST = 6, 0.1  # bins, and the share of such stretches whose noise counts
FAR_ABOVE_NOISE = 5.0  # plain noise gives 2, and photon noise behind a thick object 3
OTHER_OBJECT = 0.5  # a relative change of the intensities that leaves little of the template
WORSE = 1.05  # of `trust`; a fit that changes nothing scores 1, give or take the noise
SIGNIFICANT_SPOT = 6.5  # standard deviations; the largest of a million normal numbers is about 5
LONE_SPOT = 6.0  # the same among the residual's other blobs, which an imperfect template leaves everywhere
SPOT_WIDTHS = (1 / 128, 1 / 64, 1 / 32)  # in image lengths; the deformation imitates anything wider


def diagnose_frames(
    solutions: Sequence[Solution | None],
    status: Status,
    min_jacobians: Sequence[float],
    refined: bool,
    missing: Sequence[int] = (),
) -> list[Diagnosis]:
    """For frames that share one of the `solutions`, or have one each. If they are `refined`, they show what is new."""
    reasons, folded = [], [frame for frame, least in enumerate(min_jacobians) if not least > 0]
    if folded:
        where = f" in {listed('frame', folded)}" if len(min_jacobians) > 1 else ""
        text = f"The map folds{where} (least Jacobian determinant {min(min_jacobians):.2g}): do not use its motion."
        reasons.append(Diagnosis("folded", text))
    elif status is not Status.CONVERGED:
        text = f"The solver ended with the status {status}, so the image may not be the best fit."
        reasons.append(Diagnosis("not_converged", text))
    if missing:
        text = f"There are no data for {listed('frame', missing)}, so the motion there is interpolated."
        reasons.append(Diagnosis("missing_frames", text))
    if status is Status.INTERRUPTED or not any(solutions):
        return [*reasons, Diagnosis("unchecked", "The fit to the data was not checked: that needs a finished solve.")]
    for frame, solution in enumerate(solutions):
        if solution is not None:
            with solver_mode(solution.task.template.device):
                found = list(_from_the_residual(solution, refined))
            reasons += [line.about(f"Frame {frame}") for line in found] if len(solutions) > 1 else found
    return reasons


def _from_the_residual(solution: Solution, refined: bool) -> Iterator[Diagnosis]:
    task, (problem, x) = solution.task, solution.problem()
    model, projections = problem.model, problem.model.projections(x, quickly=True)
    flaws = Flaws.of(problem, x, projections)
    prediction = model.on_views(projections, model.parts(x)[2])
    if problem.misfit.intensity_scale(flaws.views) * problem.misfit.intensity_scale(prediction) < 0:
        yield Diagnosis(
            "negated", "The data fit with a negative intensity factor: line integrals are MINUS the logarithm."
        )
    clean = flaws.taken_from(task.fitted())
    misfit = clean.misfit()
    residual = misfit.compare(flaws.views)
    size = float(residual.norm()) / RESIDUAL_FACTOR

    mix_ups: list[Diagnosis] = []
    if not isinstance(task.operator, Projector):
        yield Diagnosis(
            "unchecked", "The usual mistakes in a scan's geometry were not looked for: that needs a Projector."
        )
    elif type(task.motion) is Motion:
        yield from (mix_ups := better_geometries(task, fits_well=size <= GOOD_FIT))
    if not (mix_ups or task.frames) and size > GOOD_FIT and has_moved(solution):
        text = "The object moved during the scan, as a patient does who breathes, so no one image fits all views"
        yield Diagnosis("moved", f"{text}: solve it as a series, with reconstruct_scan.")
        return
    if spoiled := flaws.spoiled(0):
        where = listed("frame", sorted(set(np.searchsorted(np.cumsum(task.frames), spoiled, "right").tolist())))
        text = f"Far more is left of {listed('view', spoiled)}{f', in {where},' * bool(task.frames)} than of the others"
        yield Diagnosis("spoiled_views", f"{text}: look there for a wrong angle, or a change that is no motion.")
    (change,) = beyond_a_factor(model.on_image(model.template, model.parts(x)[1]), model.template)
    remedy = "check the geometry, and that the template shows the same object."
    if size > POOR_FIT and (excess := excess_over_noise(residual[0], misfit)) > FAR_ABOVE_NOISE:
        yield Diagnosis("unexplained", f"The misfit ({size:.1%} of the data) is {excess:.0f} times the noise: {remedy}")
    elif change > OTHER_OBJECT:
        yield Diagnosis("unexplained", f"The data fit only after the intensities change by {change:.0%}: {remedy}")
    if mix_ups or size <= GOOD_FIT or task.frames:
        return
    if solution.state.weights is not None and trust(solution, 0) > WORSE:
        text = (
            'The unchanged template predicts held-out views better than this fit: use weight="auto", or a larger one.'
        )
        yield Diagnosis("unsupported", text)
    if not (task.source or refined):
        warped = model.warped(model.flows(x)[:, 0], quickly=True)
        added = model.on_image.additions(warped, model.parts(x)[1])
        added.pop(Change.name, None)  # it takes up a part of any spot
        yield from _new_structure(clean, sum(added.values(), warped))


def _new_structure(task: Task, image: Tensor) -> Iterator[Diagnosis]:
    prediction, projection = linearize_operator(task.operator, image)
    residual, comparison = task.misfit().linearize(prediction)
    jacobian, detail = projection.then(comparison), image - blur(image, [BLUR] * task.grid.ndim)
    residuals = torch.stack([residual, residual * random_signs(residual, 0), jacobian.apply(detail[:, None])[:, 0]], 1)
    if pixel := lone_spot(jacobian.transpose(residuals)[0].sum(1), image[0].abs().sum(0), task.grid.spacing):
        text = f"The residual points to structure that the template lacks, most of all near pixel {pixel}"
        yield Diagnosis("new_structure", f"{text}: try refine=True or source=True.")


def excess_over_noise(residual: Tensor, misfit: Misfit) -> float:
    """The residual's size over the noise of the quietest stretches of the detector, where the object adds least.

    The noise comes from differences two bins apart, which is past a detector's blur.
    """
    if len(residual) != misfit.data.numel() or misfit.data.shape[-1] < STRETCH + 4:
        return 1.0
    rows = residual.view_as(misfit.data)
    rough = rows[..., :-4] - 2 * rows[..., 2:-2] + rows[..., 4:]
    stretches = rough.square().unfold(-1, STRETCH, STRETCH // 2).mean(-1) / 6
    stretches = stretches[stretches > 0]
    if not len(stretches):
        return math.inf
    return float((rows.square().mean() / stretches.kthvalue(math.ceil(QUIETEST * len(stretches)))[0]).sqrt())


def lone_spot(pulls: Tensor, image: Tensor, spacing: tuple[float, ...]) -> tuple[int, ...] | None:
    """The place of a blob in the back-projected residual that stands out from chance, and from all the others.

    The `pulls` are those of the residual, of noise like it, and of the image's finest detail, which moves inexactly.
    """
    best = 1.0, -1
    for width in (max(width, min(spacing)) for width in SPOT_WIDTHS):
        narrow, wide = ([factor * width / step for step in spacing] for factor in (1, 2))
        blobs = blur(pulls, narrow) - blur(pulls, wide)
        others, noise = ((blobs[:2].square() * image).flatten(1).sum(1) / image.sum()).sqrt().tolist()  # in the object
        height, where = (blobs[0].square() - blur(blobs[2].square(), narrow)).clamp(min=0).sqrt().flatten().max(0)
        best = max(best, (float(height) / max(SIGNIFICANT_SPOT * noise, LONE_SPOT * others), int(where)))
    return None if best[1] < 0 else tuple(map(int, np.unravel_index(best[1], image.shape)))
