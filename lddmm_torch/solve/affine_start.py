"""A global search for the turn, shift and zoom that bring the template near the data."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.operators import measure
from lddmm_torch.model.task import Task
from lddmm_torch.motion.affine_images import under_affine_maps
from lddmm_torch.motion.flow import Layout
from lddmm_torch.optim.linear import linearize
from lddmm_torch.separable import resize
from lddmm_torch.solve.discretization import Discretization, plan_levels
from lddmm_torch.tensors import from_host, to_host

SHIFTS = (0.0, -0.12, 0.12, -0.24, 0.24)  # in image lengths; a coarse fit pulls in from half of this spacing
TURNS_DEG = (-15, 15, -30, 30, -45, 45)
SHIFTS_AT_ONCE = 25  # which bounds the memory in 3D
ITERATIONS = 7  # enough to rank the candidates; the solve does the rest
LONGEST_STEP = 0.5  # in image lengths or radians: beyond it a linearisation means nothing
FIRST_DAMPING, EASING, STIFFENING = 3.0, 0.5, 10.0  # the damping is relative to the score, so poor fits move warily
PERFECT = 1e-5  # a score that the coarse grid cannot tell from 0
# A generator G must lower the score's logarithm by this multiple of its length. The second adds to that for a single
# view, and falls with the square of their number: many maps fit a few views, and the least of them is the likeliest.
PREFERENCE, OF_ONE_VIEW = 0.3, 7.0
SLIGHT = 0.02  # a length of G, under which that prior is Gaussian


class Search:
    """Scores and improves each item's generators (B, n, d, d + 1) at once, by the NCC whatever the solve's distance.

    The generators and their small systems live on the host. With a `preference`, shorter ones may score worse.
    """

    def __init__(self, task: Task, layout: Layout, preference: float = 0.0) -> None:
        self.grid = layout.image if task.coarsens else task.grid
        coarse = task.coarsened(self.grid.shape)
        self.template, self.operator = resize(coarse.template, layout.image.shape), coarse.operator
        self.misfit, self.preference = coarse.misfit(), preference
        self.data = self.misfit.unit_data.flatten(1)[:, None]

    def costs(self, generators: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """By which the `generators` are ranked."""
        return np.log(scores + PERFECT) + self.preference * _lengths(generators)

    def predict(self, images: Tensor) -> Tensor:
        """Images (B, S, C, *shape) to flat weighted data (B, S, M)."""
        return self.misfit.standardize(measure(self.operator, images, self.grid.ndim))

    def gram_matrices(self, generators: np.ndarray, freedoms: np.ndarray) -> np.ndarray:
        """Those (B, n, 1 + k, 1 + k) of the residual and its changes along `freedoms` (k, d, d + 1).

        Each holds the score, then the gradient and the Gauss–Newton matrix.
        """
        stacks = under_affine_maps(self.template, self.grid, generators, freedoms)
        if hasattr(self.operator, "adjoint") or not len(freedoms):
            rows = self.predict(stacks.flatten(1, 2)).unflatten(1, stacks.shape[1:3])
        else:
            rows = torch.stack([self._linearized_rows(stack) for stack in stacks.unbind(1)], 1)
        lengths = rows[:, :, :1].norm(dim=-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
        rows = rows / lengths
        along = rows[:, :, :1]
        scale = along @ self.data[:, :, :, None]
        residuals = torch.addcmul(-self.data[:, None], scale, along)
        rows = scale * torch.addcmul(rows, rows @ along.mT, along, value=-1)
        rows[:, :, :1] = residuals
        return np.nan_to_num(to_host(rows @ rows.mT), nan=1.0, posinf=1.0, neginf=1.0)

    def _linearized_rows(self, stack: Tensor) -> Tensor:
        value, slope = linearize(self.predict, stack[:, :1])
        return torch.cat([value, slope.apply(stack[:, 1:, None])[:, :, 0]], 1)

    def best_shifts(self, shifts: np.ndarray) -> np.ndarray:
        """Each item's best generator (B, d, d + 1) on a grid of `shifts` (d, d, d + 1)."""
        tried = np.tensordot(list(itertools.product(SHIFTS, repeat=len(shifts))), shifts, 1)
        parts = np.array_split(tried, math.ceil(len(tried) / SHIFTS_AT_ONCE))
        scores = [self.gram_matrices(np.stack([part] * len(self.data)), shifts[:0])[..., 0, 0] for part in parts]
        return tried[self.costs(tried, np.concatenate(scores, 1)).argmin(1)]

    def refine(self, generators: np.ndarray, freedoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Levenberg–Marquardt steps, with the damping of each candidate its own."""
        system = self.gram_matrices(generators, freedoms)
        damping, overlaps = np.full_like(system[..., :1, :1], FIRST_DAMPING), np.einsum("iab,jab", freedoms, freedoms)
        for _ in range(ITERATIONS):
            score = system[..., :1, :1]
            prior = (score + PERFECT) * self.preference / (2 * _lengths(generators)[..., None, None])
            matrix = system[..., 1:, 1:] + prior * overlaps + damping * (score + PERFECT / 10) * np.eye(len(freedoms))
            gradient = system[..., 1:, :1] + prior * np.einsum("...ab,iab->...i", generators, freedoms)[..., None]
            step = np.linalg.solve(matrix, gradient)[..., 0].clip(-LONGEST_STEP, LONGEST_STEP)
            trials = generators - np.tensordot(step, freedoms, 1)
            tried = self.gram_matrices(trials, freedoms)
            better = (self.costs(trials, tried[..., 0, 0]) < self.costs(generators, score[..., 0, 0]))[..., None, None]
            generators, system = np.where(better, trials, generators), np.where(better, tried, system)
            damping = damping * np.where(better, EASING, STIFFENING)
        return generators, system[..., 0, 0]

    def centroids(self) -> np.ndarray:
        """(B, d, 1), from the middle."""
        mass, grid = self.template.abs().sum(1).flatten(1), self.grid.with_shape(self.template.shape[2:])
        return (to_host(mass @ grid.centers(mass).T / mass.sum(1, keepdim=True)) - grid.middle)[..., None]


def _lengths(generators: np.ndarray) -> np.ndarray:
    return np.hypot(np.linalg.norm(generators, axis=(-2, -1)), SLIGHT)


def search_similarity(task: Task, stretch: bool = False) -> tuple[Tensor, list[float]]:
    """The generators (B, d, d + 1) of the best similarity maps, and the NCC distances that they leave when coarse.

    With `stretch` the maps are affine. A compressed object may otherwise fit best turned on its side.
    """
    layout, ndim = plan_levels(Discretization(), task.grid, coarsens=True)[0], task.grid.ndim
    search = Search(task, layout, PREFERENCE + (OF_ONE_VIEW / task.data.shape[2] ** 2 if task.has_views else 0))
    moving = np.array([axis not in layout.still_axes for axis in range(ndim + 1)])
    entries = np.eye(ndim * (ndim + 1)).reshape(ndim, ndim + 1, ndim, ndim + 1) * moving[:-1, None] * moving
    shifts, zoom = entries[:, ndim], np.trace(entries)
    turns = np.stack([entries[i, j] - entries[j, i] for i, j in itertools.combinations(range(ndim), 2)])

    # Turning about the template's centroid keeps the shift right.
    shift = search.best_shifts(shifts)[:, None, :, -1:]
    linear = np.concatenate([0 * turns[:1], *np.multiply.outer(np.radians(TURNS_DEG), turns)])[..., :-1]
    offsets = shift - linear @ (search.centroids()[:, None] + shift / 2)
    candidates = np.concatenate([np.stack([linear] * len(task)), offsets], -1)
    freedoms = entries.reshape(-1, ndim, ndim + 1) if stretch else np.concatenate([shifts, turns, zoom[None]])
    generators, scores = search.refine(candidates, freedoms)
    best = np.arange(len(task)), search.costs(generators, scores).argmin(1)
    return from_host(generators[best], task.template), scores[best].tolist()
