"""Solving again without some of the views, to see how well those are predicted."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.motion import Layout, weight_unit
from lddmm_torch.objective.noise import by_band
from lddmm_torch.objective.problem import Iterate
from lddmm_torch.optim import GaussNewton
from lddmm_torch.physics import Corrections
from lddmm_torch.reconstruction.memory import items_at_once
from lddmm_torch.reconstruction.multilevel import Multilevel, Plan
from lddmm_torch.reconstruction.schedule import FIRST_WEIGHT, GivenWeight
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.source_weight import WithSource
from lddmm_torch.reconstruction.stage import Stage
from lddmm_torch.reconstruction.task import Task, binned, detector_bands
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

PARTS = 3  # of the views; a fit to two thirds of them is much like the fit to all
# A refit starts from the whole fit, and has only to let go of what the missing views held in place.
REFIT = GaussNewton(tolerance=0.02, max_iterations=3, cg_tolerance=0.2)
MOST_NOISE = 0.9  # of an error; the noise's estimate is too rough to take off more
FINEST_SIDE, FINEST_PIXELS = 256, 2**19  # a larger image is judged on a coarser level
MANY_VIEWS = 5  # from here on, two parts hold enough of them
ONE_FOLD_PIXELS = 2**16  # from here on, one part's views have measurements enough


def can_hold_out(task: Task) -> bool:
    """What is left of two views is one, which predicts nothing."""
    return isinstance(task.operator, Projector) and task.data.shape[2] >= PARTS


def _directions(projector: Projector) -> tuple[np.ndarray, float]:
    """Each view's rank by its direction, counted from the widest gap between directions, and that gap in half turns."""
    geometry = projector.geometry
    frames = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    rays = frames[:, 1] - frames[:, 0] if geometry._divergent else frames[:, 0]
    turns = (np.arctan2(rays[:, 1], rays[:, 0]) / np.pi).round(9) % 1
    order = np.argsort(turns, kind="stable")
    gaps = np.diff(turns[order], append=turns[order[0]] + 1).round(6)
    return np.argsort(np.roll(order, -1 - gaps.argmax())), float(gaps.max())


def coverage(projector: Projector) -> float:
    """The share of all directions that the views span."""
    ranks, gap = _directions(projector)
    return float(np.clip((1 - gap) * len(ranks) / (len(ranks) - 1), 0.01, 1))


def widest_gap(projector: Projector) -> float:
    """Between the views' directions, in half turns."""
    return _directions(projector)[1]


def view_parts(projector: Projector) -> np.ndarray:
    """Masks (parts, views), each about as far from the other views as the directions that no view has.

    So evenly spread views are dealt out in turn, and an arc of less than a quarter turn is cut into its two halves.
    """
    ranks, gap = _directions(projector)
    count = len(ranks)
    if gap > 0.5 and count > PARTS:
        return np.stack([ranks < count / 2, ranks >= count / 2])
    run = np.clip(round(gap * (count - 1) / max(1 - gap, 1e-9)), 1, count // PARTS)
    return ranks // run % PARTS == np.arange(PARTS)[:, None]


def fitted(iterate: Iterate) -> Tensor:
    """The views that a fit predicts."""
    return _scaled(iterate.prediction, iterate.problem.misfit)


def unchanged(iterate: Iterate) -> Tensor:
    """Those of its template."""
    misfit = iterate.problem.misfit
    return _scaled(misfit.predict(iterate.problem.model.template), misfit)


def _scaled(prediction: Tensor, misfit: Misfit) -> Tensor:
    """By the factor that a result reports. That of a noise model suits the edges alone, and would misjudge a fit."""
    return misfit.whitened(None).intensity_scale(prediction).view_as(misfit.unit) * prediction


class Refits:
    """Each item of a `solution`, solved anew with only the measurements `kept` (folds, B, C, ...).

    They start on the last of the `layouts` from the solution, which is quick, but remembers a little of the views that
    are left out. With `afresh` they are whole solves that know nothing of those.
    """

    def __init__(self, solution: Solution, layouts: list[Layout], kept: Tensor, afresh: bool = False) -> None:
        self.folds, self.items = kept.shape[:2]
        task = replace(solution.task, corrections=Corrections.only())[list(range(self.items)) * self.folds]
        weights, kept = torch.ones_like(task.data) if task.weights is None else task.weights, kept.flatten(0, 1)
        # D is relative to the data that are kept, so the weight has to grow to mean the same.
        energies = weights * (task.data / task.data.abs().amax()).square()
        self._shares = ((energies * kept).flatten(1).sum(1) / energies.flatten(1).sum(1)).clamp(min=1e-3).tolist()
        training, state = replace(task, weights=weights * kept), solution.state()
        size = items_at_once(task, layouts[-1])
        self._solves: list[tuple[list[int], Multilevel]] = []
        for first in range(0, len(task), size):
            rows = list(range(len(task))[first : first + size])
            start = state[[row % self.items for row in rows]]
            start = replace(
                start, stages=[self._for(row, stage) for row, stage in zip(rows, start.stages, strict=True)]
            )
            solving = Multilevel(training[rows], layouts, _plans(start.stages, task) if afresh else [])
            if afresh:
                solving.run()
            else:
                solving.enter(len(layouts) - 1, start)
            self._solves.append((rows, solving))
        bins = solving.iterate.problem.misfit.data.shape[2:]
        self._data, self._left_out = binned(task.data, weights * (1 - kept), bins)
        self._operator, self._side = task.operator, max(layouts[-1].image.shape)
        self._noise: np.ndarray | None = None

    def _for(self, row: int, stage: Stage) -> Stage:
        return replace(stage, weight=stage.weight / self._shares[row], solver=REFIT)

    def descend(self, stages: Mapping[int, Stage]) -> None:
        """Take a few steps on these items' stages, in every fold."""
        for rows, solving in self._solves:
            asked = [(place, row) for place, row in enumerate(rows) if row % self.items in stages]
            solving.minimize({place: self._for(row, stages[row % self.items]) for place, row in asked})

    def images(self) -> Tensor:
        """What each fold projects (folds, B, C, *shape), in the intensities of the data."""
        scaled = []
        for _, solving in self._solves:
            problem, x = solving.iterate.problem, solving.iterate.point
            image = problem.model.image(x, problem.model.quickly_warped(problem.model.parts(x)[0]))
            scale = problem.misfit.intensity_scale(problem.misfit.predict(image))
            scaled.append(image * scale.view(-1, *[1] * (image.ndim - 1)))
        return torch.cat(scaled).unflatten(0, (self.folds, self.items))

    def errors(self, predict: Callable[[Iterate], Tensor] = fitted) -> np.ndarray:
        """Each item's squared error on the views that were left out, for what `predict` makes of a fold.

        Frequencies are weighted by the ramp, which by the Fourier slice theorem makes it the error of an image.
        The data's own noise is taken off, as the first call finds it in the finest bands.
        """
        assert isinstance(self._operator, Projector)
        assert self._left_out is not None
        bands, each = detector_bands(self._operator, self._data, for_ramp=True), []
        for rows, solving in self._solves:
            own, unit = slice(rows[0], rows[-1] + 1), solving.iterate.problem.misfit.unit
            residual = ((predict(solving.iterate) - self._data[own]) * self._left_out[own].sqrt() * unit).flatten(1)
            each.append(by_band(bands, residual, residual))
        energies = np.concatenate(each).reshape(self.folds, self.items, -1).sum(0)
        ramp = bands.frequencies.clip(max=self._side)
        errors = energies @ ramp
        if self._noise is None:
            self._noise = np.minimum(bands.noise_variance(energies) * (bands.sizes @ ramp), MOST_NOISE * errors)
        return np.maximum(errors - self._noise, (1 - MOST_NOISE) / 2 * errors).clip(min=1e-30)


def _plans(stages: Sequence[Stage], task: Task) -> Sequence[Plan]:
    solver, unit = GaussNewton(tolerance=REFIT.tolerance), weight_unit(task.regularizer)
    # As in a first solve, the noise is taken for white until the deformation is found.
    models = [replace(stage, gains=()) for stage in stages]
    plans = [GivenWeight(item, solver, unit, min(m.weight, FIRST_WEIGHT * unit), m) for item, m in enumerate(models)]
    return [WithSource(plan) for plan in plans] if task.source else plans


def cheap_layouts(layouts: list[Layout]) -> list[Layout]:
    cheap = [a for a in layouts if max(a.image.shape) <= FINEST_SIDE and math.prod(a.image.shape) <= FINEST_PIXELS]
    return cheap or layouts[:1]


def view_refits(solution: Solution, afresh: bool = False) -> Refits:
    """Refits that leave out each part of the views in turn, on the finest level that is cheap."""
    task, layouts = solution.task, cheap_layouts(solution.layouts)
    assert isinstance(task.operator, Projector)
    each = [view_parts(task.operator.select(item)) for item in range(len(task))]
    folds = 2 if task.data.shape[2] >= MANY_VIEWS else max(map(len, each))
    folds = 1 if math.prod(layouts[-1].image.shape) > ONE_FOLD_PIXELS else folds
    kept = from_host([[~parts[-1 - fold % len(parts)] for parts in each] for fold in range(folds)], task.data)
    return Refits(solution, layouts, kept.view(folds, len(task), 1, -1, *[1] * (task.data.ndim - 3)), afresh)
