"""Following the object from one frame to the next, which keeps a large motion out of local minima."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.optim import GaussNewton
from lddmm_torch.reconstruction import Discretization, reconstruct
from lddmm_torch.series.fields import FieldProblem, Prior
from lddmm_torch.series.group import Group
from lddmm_torch.series.inputs import Views
from lddmm_torch.series.level import LEAST_MISFIT
from lddmm_torch.series.stage import Stage
from lddmm_torch.tomography import Projector

# The weight on the change from the frame before. It is stiff, as only the gross motion is wanted here: what one
# frame's views cannot see would otherwise wander.
STEP_WEIGHT = 300.0
# The affine map's weight is up to this many times the flow's. If it were as free as usual, a single view would
# explain every change by a turn or a shear along its rays.
MOST_STIFFNESS = 1e3
ONE_STEP = GaussNewton(tolerance=1e-2, max_iterations=1, cg_tolerance=0.2, max_cg_iterations=15)
MOST_STEPS, PROGRESS = 8, 0.85  # it goes on while a step leaves less than this share of the misfit
LOST = 2.0  # a frame whose misfit is this multiple of the last one's gets a global search
FOUND = 0.7  # the search's answer is taken if it leaves less than this share of the misfit
SEARCH_WEIGHT = 1e6  # leaves nothing but the affine map


def follow(group: Group, prior: Prior, usual_misfit: float) -> tuple[Tensor, float]:
    """Fit a group of one frame, and search widely if it ends far above the `usual_misfit`.

    Returns the point for this `prior`, and its misfit.
    """
    point, misfit = _descend(group, prior)
    if misfit > LOST * usual_misfit:
        start = _search(group, prior.mean)
        other, other_misfit = _descend(group, replace(prior, mean=start))
        if other_misfit < FOUND * misfit:
            departure, amounts = prior.split(other)
            return prior.join(departure + start - prior.mean, amounts), other_misfit
    return point, misfit


def track(stage: Stage, frames: Sequence[Views], times: np.ndarray) -> tuple[Tensor, list[float]]:
    """All frames' unknowns (frames, size) and misfits, outwards from the frame that is most like the template."""
    groups, still = [Group(stage, [views]) for views in frames], stage.template.new_zeros(1, stage.size)

    def fit(group: Group, start: Tensor, usual_misfit: float) -> tuple[Tensor, float]:
        # Milder than for a live frame: a large turn must get through, and the shared solve mends what is left.
        weights = STEP_WEIGHT * stage.factors(math.sqrt(affine_stiffness(group.frames[0].projector)))
        change, misfit = follow(group, Prior.about(start, weights[None]), usual_misfit)
        group.forget()
        return start + change, misfit

    unmoved = [group.misfit.compare(group.projection.apply(stage.template[None, None])) for group in groups]
    anchor = int(torch.stack([residual.norm() for residual in unmoved]).argmin())
    found = {anchor: fit(groups[anchor], still, 0.0)}
    for way, indices in (1, range(anchor + 1, len(frames))), (-1, range(anchor - 1, -1, -1)):
        for index in indices:
            group, (start, misfit), earlier = groups[index], found[index - way], index - 2 * way
            if earlier in found:
                pace = (times[index] - times[index - way]) / (times[index - way] - times[earlier])
                onward = start + float(pace) * (start - found[earlier][0])
                start = onward if _misfit(group, onward) < _misfit(group, start) else start
            found[index] = fit(group, start, misfit)
    unknowns, misfits = zip(*(found[index] for index in range(len(frames))), strict=True)
    return torch.cat(unknowns), list(misfits)


def affine_stiffness(projector: Projector) -> float:
    """1 for views from all sides, and `MOST_STIFFNESS` for views from one direction."""
    beam, ndim = projector.geometry.to_vectors(), len(projector.image_shape)
    vectors = np.array(beam.vectors)
    rays = vectors[:, :ndim] - (vectors[:, ndim : 2 * ndim] if beam.beam == "cone" else 0)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    spread = 2 * np.linalg.eigvalsh(rays.T @ rays / len(rays))[-2]
    return 1 / max(float(spread), 1 / MOST_STIFFNESS)


def _misfit(group: Group, x: Tensor) -> float:
    return max(float(group.errors(x)[0].norm()), LEAST_MISFIT)


def _descend(group: Group, prior: Prior) -> tuple[Tensor, float]:
    """From the prior's mean, taking whatever is still unexplained for white noise."""
    problem = FieldProblem([group], prior.mean.new_ones(1, 1), prior)
    point, misfit = torch.zeros_like(prior.precision), _misfit(group, prior.mean)
    for step in range(MOST_STEPS):
        group.set_noise(np.array([misfit]))
        current = problem(point)
        current.probe(step, repeats=2)
        current, before = ONE_STEP.minimize(problem, current)[0], misfit
        point, misfit = current.point, _misfit(group, current.fields)
        if misfit > PROGRESS * before:
            break
    return point, misfit


def _search(group: Group, x: Tensor) -> Tensor:
    """x (1, size) after the turn, shift and zoom that `reconstruct` finds from its image to the frame's views."""
    stage, views = group.stage, group.frames[0]
    deformation, image = stage.deformation(x), stage.linearize(x)[0][0, 0]
    settings = {"solver": ONE_STEP, "discretization": Discretization(levels=1), "data_weights": views.weights}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = reconstruct(image, views.data, views.projector, weight=SEARCH_WEIGHT, **settings)  # type: ignore[arg-type]
    except ValueError:  # the image has left the view
        return torch.zeros_like(x)
    return stage.unknowns(replace(deformation, affine=deformation.affine + found.deformation.affine))
