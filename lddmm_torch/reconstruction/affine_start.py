"""A global search for the turn, shift and zoom that bring the template near the data."""

import itertools
import math

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.objective.affine_images import under_affine_maps
from lddmm_torch.objective.linear import linearize
from lddmm_torch.objective.misfit import Misfit, measure
from lddmm_torch.objective.unknowns import Layout
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.separable import resize
from lddmm_torch.tensors import column

SHIFTS = (0.0, -0.12, 0.12, -0.24, 0.24)
TURNS_DEG = (-15, 15, -30, 30, -45, 45)
ITERATIONS = 7
PREFERENCE = 0.15  # the share by which a fit must be better for each 15° that it turns


class _Search:
    """Scores and improves many generators (n, d, d + 1) at once, by the NCC whatever the solve's own distance."""

    def __init__(self, template: Tensor, grid: Grid, misfit: Misfit) -> None:
        self.template, self.grid, self.misfit = template, grid, misfit
        self.data = misfit.unit_data.flatten()

    def predict(self, images: Tensor) -> Tensor:
        """Images (..., C, *shape) to flat weighted data (..., M)."""
        predictions = measure(self.misfit.operator, images, self.grid.ndim)
        return (predictions * self.misfit.to_unit).flatten(images.ndim - self.grid.ndim - 1)

    def residuals(self, predictions: Tensor) -> tuple[Tensor, Tensor]:
        scale = ((predictions @ self.data) / predictions.square().sum(-1)).nan_to_num(0, 0, 0)[:, None]
        return scale * predictions - self.data, scale

    def score(self, generators: Tensor) -> Tensor:
        images = under_affine_maps(self.template, self.grid, generators, generators.flatten(1)[:0])[:, 0]
        return self.residuals(self.predict(images))[0].square().sum(-1)

    def gauss_newton_system(self, generators: Tensor, freedoms: Tensor) -> Tensor:
        """The Gram matrices (n, 1 + k, 1 + k) of the residual and its changes along `freedoms` (k, d (d + 1)).

        Each holds the score, then the gradient and the Gauss–Newton matrix.
        """
        stacks = under_affine_maps(self.template, self.grid, generators, freedoms)
        if hasattr(self.misfit.operator, "adjoint"):
            rows = self.predict(stacks)
        else:
            pairs = [(linearize(self.predict, stack[0]), stack[1:]) for stack in stacks]
            rows = torch.stack([torch.cat([value[None], slope.apply(changes)]) for (value, slope), changes in pairs])
        residuals, scale = self.residuals(rows[:, 0])
        along = torch.nn.functional.normalize(rows[:, :1], dim=-1, eps=1e-30)
        rows = scale[:, None] * torch.addcmul(rows, rows @ along.mT, along, value=-1)
        rows[:, 0] = residuals
        return rows @ rows.mT

    def refine(self, generators: Tensor, freedoms: Tensor) -> tuple[Tensor, Tensor]:
        """Levenberg–Marquardt steps, with the damping of each candidate its own."""
        system = self.gauss_newton_system(generators, freedoms)
        damping = torch.ones_like(system[:, :1, :1])
        identity = 3 * torch.eye(len(freedoms), dtype=generators.dtype, device=generators.device)
        for _ in range(ITERATIONS):
            score = system[:, :1, :1]
            matrix = torch.addcmul(system[:, 1:, 1:], damping * (score + 1e-6), identity)
            step = torch.linalg.solve_ex(matrix, system[:, 0, 1:])[0].nan_to_num(0, 0, 0).clamp(-0.5, 0.5)
            trials = generators - (step @ freedoms).view_as(generators)
            tried = self.gauss_newton_system(trials, freedoms)
            better = tried[:, :1, :1] < score
            generators, system = torch.where(better, trials, generators), torch.where(better, tried, system)
            damping = damping * torch.where(better, 0.5, 10.0)
        return generators, system[:, 0, 0]


def search_similarity(task: Task) -> tuple[Tensor, float]:
    """The generator (d, d + 1) of the best similarity map, and the NCC distance that it leaves on a coarse level."""
    layout = plan_levels(Discretization(), task.grid, coarsens=True)[0]
    coarse, moving = layout.image, layout.moving(task.template)
    grid = coarse if task.coarsens else task.grid
    template, ndim = resize(task.template, coarse.shape), grid.ndim
    search = _Search(template, grid, task.coarse(grid.shape)[1])
    entries = torch.eye(ndim * (ndim + 1), dtype=template.dtype, device=template.device).view(
        ndim, ndim + 1, ndim, ndim + 1
    )
    entries = entries * moving * torch.cat([moving, moving.new_ones(1, 1)]).T
    shifts = entries[:, ndim]
    turns = torch.stack([entries[i, j] - entries[j, i] for i, j in itertools.combinations(range(ndim), 2)])
    zoom = torch.stack([entries[i, i] for i in range(ndim)]).sum(0)

    offsets = template.new_tensor(list(itertools.product(SHIFTS, repeat=ndim)))
    moved = torch.tensordot(offsets, shifts, 1)
    shift = moved[torch.cat([search.score(some) for some in moved.split(25)]).argmin()][:, -1:]

    # Turning about the template's centroid keeps the shift right.
    mass = template.abs().sum(0).flatten()
    centroid = (coarse.centers(mass) @ mass / mass.sum())[:, None] - column(grid.middle, mass)
    angles = template.new_tensor([math.radians(turn) for turn in TURNS_DEG])
    linear = torch.cat([torch.zeros_like(turns[:1]), (angles[:, None, None, None] * turns).flatten(0, 1)])[..., :-1]
    candidates = torch.cat([linear, shift - linear @ (centroid + shift / 2)], -1)
    generators, scores = search.refine(candidates, torch.cat([shifts, turns, zoom[None]]).flatten(1))

    # Of fits that are about as good, as for a round object, the one that turns least is the likeliest.
    turned = (generators.flatten(1) @ turns.flatten(1).T / 2).norm(dim=1)
    best = ((scores + 1e-5) * (1 + PREFERENCE * (turned / math.radians(15)))).argmin()
    return generators[best], float(scores[best])


def start_of(task: Task, layout: Layout) -> Deformation:
    """No flow, and the best similarity map if the task has an affine part."""
    ndim = task.grid.ndim
    generator = search_similarity(task)[0] if task.affine else task.template.new_zeros(ndim, ndim + 1)
    velocity = task.template.new_zeros(layout.nodes, ndim, *layout.cells)
    return layout.deformation(velocity, generator)
