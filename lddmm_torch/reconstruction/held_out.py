"""Solving again without some of the views, to see how well those are predicted."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective.motion import Layout
from lddmm_torch.objective.noise import by_band
from lddmm_torch.optim import GaussNewton
from lddmm_torch.physics import Corrections
from lddmm_torch.reconstruction.memory import items_at_once
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.stage import Stage
from lddmm_torch.reconstruction.task import Task, binned
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

PARTS = 3  # of the views; a fit to two thirds of them is much like the fit to all
# A refit starts from the whole fit, and has only to let go of what the missing views held in place.
REFIT = GaussNewton(tolerance=0.02, max_iterations=3, cg_tolerance=0.2)
NOISE_BANDS, MOST_NOISE = 2, 0.9  # the finest octave; an estimate from it is too rough to take off more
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


class Refits:
    """Each item of a `solution`, solved anew on `layout` with only the measurements `kept` (folds, B, C, ...)."""

    def __init__(self, solution: Solution, layout: Layout, kept: Tensor) -> None:
        task = replace(solution.task, corrections=Corrections.only())
        self.folds, self.items = kept.shape[:2]
        task = task[list(range(self.items)) * self.folds]
        weights, kept = torch.ones_like(task.data) if task.weights is None else task.weights, kept.flatten(0, 1)
        # D is relative to the data that are kept, so the weight has to grow to mean the same.
        energies = weights * (task.data / task.data.abs().amax()).square()
        self._shares = ((energies * kept).flatten(1).sum(1) / energies.flatten(1).sum(1)).clamp(min=1e-3).tolist()
        task, state = replace(task, weights=weights * kept), solution.state()
        size = items_at_once(task, layout)
        self._groups = [list(range(len(task))[first : first + size]) for first in range(0, len(task), size)]
        self._solves = [Multilevel(task[group], [layout], []) for group in self._groups]
        for group, solving in zip(self._groups, self._solves, strict=True):
            solving.enter(0, state[[row % self.items for row in group]])
        self._data, left_out = binned(
            task.data, weights * (1 - kept), self._solves[0].iterate.problem.misfit.data.shape[2:]
        )
        self._noise: np.ndarray | None = None
        self._roots = left_out.sqrt()  # type: ignore[union-attr]

    def descend(self, stages: Mapping[int, Stage]) -> None:
        """Take a few steps on these items' stages, in every fold."""
        for group, solving in zip(self._groups, self._solves, strict=True):
            own = {k: (stages[row % self.items], row) for k, row in enumerate(group) if row % self.items in stages}
            solving.minimize(
                {k: replace(s, weight=s.weight / self._shares[row], solver=REFIT) for k, (s, row) in own.items()}
            )

    def images(self) -> Tensor:
        """What each fold projects (folds, B, C, *shape), in the intensities of the data."""
        scaled = []
        for solving in self._solves:
            problem, x = solving.iterate.problem, solving.iterate.point
            image = problem.model.image(x, problem.model.quickly_warped(problem.model.parts(x)[0]))
            scale = problem.misfit.intensity_scale(problem.misfit.predict(image))
            scaled.append(image * scale.view(-1, *[1] * (image.ndim - 1)))
        return torch.cat(scaled).unflatten(0, (self.folds, self.items))

    def errors(self, unchanged: bool = False) -> np.ndarray:
        """Each item's squared error on the views that were left out, or that of its `unchanged` template.

        Frequencies are weighted by the ramp, which by the Fourier slice theorem makes it the error of an image.
        The data's own noise is taken off, as the first call finds it in the finest bands.
        """
        energies = np.concatenate(
            [self._energies(*pair, unchanged) for pair in zip(self._groups, self._solves, strict=True)]
        )
        energies, bands = energies.reshape(self.folds, self.items, -1).sum(0), self._solves[0].bands
        assert bands is not None
        ramp = bands.frequencies.clip(max=max(self._solves[0].layouts[0].image.shape))
        errors = energies @ ramp
        if self._noise is None:
            levels = energies[:, -NOISE_BANDS:].sum(1) / bands.sizes[-NOISE_BANDS:].sum()
            self._noise = np.minimum(levels * (bands.sizes @ ramp), MOST_NOISE * errors)
        return np.maximum(errors - self._noise, (1 - MOST_NOISE) / 2 * errors)

    def _energies(self, group: list[int], solving: Multilevel, unchanged: bool) -> np.ndarray:
        problem, rows = solving.iterate.problem, slice(group[0], group[-1] + 1)
        prediction = problem.misfit.predict(problem.model.template) if unchanged else solving.iterate.prediction
        misfit = problem.misfit.whitened(None) if unchanged else problem.misfit
        scale = misfit.intensity_scale(prediction).view_as(misfit.unit)
        residual = ((scale * prediction - self._data[rows]) * self._roots[rows] * misfit.unit).flatten(1)
        return by_band(solving.bands, residual, residual)


def view_refits(solution: Solution) -> Refits:
    """Refits that leave out each part of the views in turn, on the finest level that is cheap."""
    task, layouts = solution.task, solution.layouts
    assert isinstance(task.operator, Projector)
    cheap = [a for a in layouts if max(a.image.shape) <= FINEST_SIDE and math.prod(a.image.shape) <= FINEST_PIXELS]
    layout = (cheap or layouts)[-1 if cheap else 0]
    each = [view_parts(task.operator.select(item)) for item in range(len(task))]
    folds = 1 if math.prod(layout.image.shape) > ONE_FOLD_PIXELS else max(map(len, each))
    folds = min(folds, 2) if task.data.shape[2] >= MANY_VIEWS else folds
    kept = from_host([[~parts[-1 - fold % len(parts)] for parts in each] for fold in range(folds)], task.data)
    return Refits(solution, layout, kept.view(folds, len(task), 1, -1, *[1] * (task.data.ndim - 3)))
