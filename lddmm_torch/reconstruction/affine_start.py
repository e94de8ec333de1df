"""A global search for the turn, shift and zoom that bring the template near the data."""

import itertools
import math

import torch
from torch import Tensor

from lddmm_torch._separable import resize
from lddmm_torch._tensors import column
from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.deformation.affine import affine_derivative, affine_matrix
from lddmm_torch.deformation.interpolation import sample_linear
from lddmm_torch.objective.linear import linearize
from lddmm_torch.objective.misfit import Misfit, measure
from lddmm_torch.objective.unknowns import Layout
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.reconstruction.task import Task

SHIFTS = (0.0, -0.12, 0.12, -0.24, 0.24)
TURNS_DEG = (-15, 15, -30, 30, -45, 45)
ITERATIONS = 7
PREFERENCE = 0.15  # the share by which a fit must be better for each 15° that it turns


class _Search:
    """Scores and improves many generators (n, d, d + 1) at once, by the NCC whatever the solve's own distance."""

    def __init__(self, template: Tensor, grid: Grid, misfit: Misfit) -> None:
        self.template, self.grid, self.misfit = template, grid, misfit
        centered = grid.centers(template) - column(grid.middle, template)
        self.points = torch.cat([centered, torch.ones_like(centered[:1])])
        self.half = column(grid.extent, template) / 2
        self.data = misfit.unit_data.flatten()

    def images(self, positions: Tensor) -> Tensor:
        templates = self.template.expand(len(positions), *self.template.shape)
        return sample_linear(templates, positions / self.half, "zeros")

    def predict(self, images: Tensor) -> Tensor:
        """Flat images (..., C, N) to flat weighted data (..., M)."""
        predictions = measure(self.misfit.operator, images.unflatten(-1, self.grid.shape), self.grid.ndim)
        return (predictions * self.misfit.to_unit).flatten(images.ndim - 2)

    def residuals(self, predictions: Tensor) -> tuple[Tensor, Tensor]:
        scale = ((predictions @ self.data) / predictions.square().sum(-1)).nan_to_num(0, 0, 0)[:, None]
        return scale * predictions - self.data, scale

    def score(self, generators: Tensor) -> Tensor:
        images = self.images(affine_matrix(-generators) @ self.points)
        return self.residuals(self.predict(images))[0].square().sum(-1)

    def gauss_newton_system(self, generators: Tensor, freedoms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The score, gradient and matrix along `freedoms` (k, d (d + 1))."""
        with torch.enable_grad():
            positions = (affine_matrix(-generators) @ self.points).requires_grad_()
            images = self.images(positions)
            totals = images.sum((0, 2))
            slopes = torch.stack([torch.autograd.grad(t, positions, retain_graph=True)[0] for t in totals], 1)
        by_matrix = (slopes[:, :, :, None] * self.points).flatten(2, 3)
        changes = (-(freedoms @ affine_derivative(-generators).mT)[:, None] @ by_matrix).transpose(1, 2)
        if hasattr(self.misfit.operator, "adjoint"):
            predictions, columns = self.predict(images.detach()), self.predict(changes)
        else:
            pairs = [linearize(self.predict, image) for image in images.detach()]
            predictions = torch.stack([value for value, _ in pairs])
            columns = torch.stack([pair[1].apply(change) for pair, change in zip(pairs, changes, strict=True)])
        residuals, scale = self.residuals(predictions)
        along = torch.nn.functional.normalize(predictions, dim=-1, eps=1e-30)[:, None]
        columns = scale[:, None] * (columns - (columns @ along.mT) * along)
        return residuals.square().sum(-1), columns @ residuals[..., None], columns @ columns.mT

    def refine(self, generators: Tensor, freedoms: Tensor) -> tuple[Tensor, Tensor]:
        """Levenberg–Marquardt steps, with the damping of each candidate its own."""
        state = self.gauss_newton_system(generators, freedoms)
        damping = torch.ones_like(state[0])
        identity = torch.eye(len(freedoms), dtype=generators.dtype, device=generators.device)
        for _ in range(ITERATIONS):
            score, gradient, matrix = state
            ridge = (damping * (score + 1e-6) * 3)[:, None, None] * identity
            step = torch.linalg.solve_ex(matrix + ridge, gradient)[0].nan_to_num(0, 0, 0)[..., 0].clamp(-0.5, 0.5)
            trials = generators - (step @ freedoms).view_as(generators)
            tried = self.gauss_newton_system(trials, freedoms)
            better = tried[0] < score
            generators = torch.where(better[:, None, None], trials, generators)
            state = (
                torch.where(better, tried[0], score),
                *(torch.where(better[:, None, None], new, old) for new, old in zip(tried[1:], state[1:], strict=True)),
            )  # type: ignore[assignment]
            damping = torch.where(better, damping / 2, damping * 10)
        return generators, state[0]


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
