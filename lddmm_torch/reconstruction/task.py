"""One reconstruction's checked inputs and settings, and its problem on each level."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Continuity, Deformation, Grid
from lddmm_torch.deformation.continuity import subdivisions_for
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective import Regularizer
from lddmm_torch.objective.distances import Distance
from lddmm_torch.objective.misfit import Misfit, Operator, measure
from lddmm_torch.objective.problem import Problem
from lddmm_torch.objective.unknowns import Layout, Unknowns
from lddmm_torch.separable import resize

# Projections average out the ripples of particles that lie this many cells apart. The final image uses more.
PARTICLE_GAP = 1.6


@dataclass(frozen=True, eq=False)
class Task:
    """`template` is (C, *grid.shape), and `data` and `weights` are (C, ...)."""

    template: Tensor
    data: Tensor
    weights: Tensor | None
    operator: Operator
    grid: Grid
    pde: PDE
    distance: Distance
    regularizer: Regularizer
    affine: bool
    source: bool = False
    plain: bool = False

    @property
    def coarsens(self) -> bool:
        return hasattr(self.operator, "coarsen")

    def coarse(self, shape: tuple[int, ...]) -> tuple[Tensor, Misfit]:
        """The template and the misfit on a grid of `shape`."""
        if shape == self.grid.shape:
            return self.template, Misfit(self.operator, self.data, self.weights, self.distance)
        template, operator = resize(self.template, shape), self.operator.coarsen(shape)  # type: ignore[attr-defined]
        bins = getattr(operator, "sinogram_shape", None) or measure(operator, template, len(shape)).shape[1:]
        if self.weights is None:
            return template, Misfit(operator, resize(self.data, bins), None, self.distance)
        weights = resize(self.weights, bins)
        data = resize(self.data * self.weights, bins) / weights.clamp(min=1e-12)
        return template, Misfit(operator, data, weights, self.distance)

    def level(self, layout: Layout, guess: Deformation | None) -> Problem:
        """One level's problem. It fixes the number of particles from `guess`, so that the objective is continuous."""
        template, misfit = self.coarse(layout.image.shape)
        pde = self.pde
        if guess is not None and type(pde) is Continuity and pde.subdivisions is None:
            forward = replace(guess, grid=layout.image, particles=layout.particles).displacement(inverse=True)
            positions = forward + layout.image.to_index(layout.image.centers(forward)).view_as(forward)
            pde = Continuity(subdivisions_for(template, positions, PARTICLE_GAP))
        unknowns = Unknowns(layout, self.regularizer, self.affine, template)
        return Problem(unknowns, template, pde, misfit, self.contrast if self.source else None, self.plain)

    @property
    def contrast(self) -> Tensor:
        """Each channel's typical value (C, 1, ...): the mean by mass, which neither air nor bright specks sway."""
        flat = self.template.flatten(1).abs()
        strength = flat.square().sum(1) / flat.sum(1).clamp(min=torch.finfo(flat.dtype).tiny)
        return strength.view(-1, *[1] * self.grid.ndim)

    def detached(self) -> "Task":
        """Copies outside any graph, which later changes to the user's tensors do not reach."""
        weights = None if self.weights is None else self.weights.detach().clone()
        return replace(self, template=self.template.detach().clone(), data=self.data.detach().clone(), weights=weights)
