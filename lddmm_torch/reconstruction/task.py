"""A batch's checked inputs and settings, and its problem on each level."""

from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from lddmm_torch.deformation import Continuity, Deformation, Grid
from lddmm_torch.deformation.continuity import subdivisions_for
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective import Regularizer
from lddmm_torch.objective.distances import Distance
from lddmm_torch.objective.misfit import Misfit, Operator, measure
from lddmm_torch.objective.model import Model
from lddmm_torch.objective.motion import Layout, Motion
from lddmm_torch.objective.noise import Bands
from lddmm_torch.objective.problem import Problem
from lddmm_torch.objective.source import Source, contrast_of
from lddmm_torch.objective.terms import Term
from lddmm_torch.physics import Corrections
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Identity, Projector

# Projections average out the ripples of particles that lie this many cells apart. The final image uses more.
PARTICLE_GAP = 1.6


@dataclass(frozen=True, eq=False)
class Task:
    """`template` is (B, C, *grid.shape), and `data` and `weights` are (B, C, ...)."""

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
    corrections: Corrections = field(default_factory=Corrections.only)
    terms: tuple[Term, ...] = ()  # besides the source
    plain: bool = False

    def __len__(self) -> int:
        return len(self.template)

    def __getitem__(self, items: slice) -> "Task":
        if len(range(len(self))[items]) == len(self):
            return self
        operator, weights = self.operator, None if self.weights is None else self.weights[items]
        if isinstance(operator, Projector) and operator.batch_size is not None:
            chosen = range(len(self))[items]
            operator = operator._with(geometry=operator.geometry._indexed(chosen[0] if len(chosen) == 1 else items))
        return replace(self, template=self.template[items], data=self.data[items], weights=weights, operator=operator)

    @property
    def coarsens(self) -> bool:
        return hasattr(self.operator, "coarsen")

    def coarse(self, shape: tuple[int, ...]) -> tuple[Tensor, Misfit]:
        """The template and the misfit on a grid of `shape`."""
        if shape == self.grid.shape:
            return self.template, Misfit(self.operator, self.data, self.weights, self.distance)
        template, operator = resize(self.template, shape), self.operator.coarsen(shape)  # type: ignore[attr-defined]
        bins = getattr(operator, "sinogram_shape", None) or measure(operator, template, len(shape)).shape[2:]
        if self.weights is None:
            return template, Misfit(operator, resize(self.data, bins), None, self.distance)
        weights = resize(self.weights, bins)
        data = resize(self.data * self.weights, bins) / weights.clamp(min=1e-12)
        return template, Misfit(operator, data, weights, self.distance)

    def level(self, layout: Layout, guess: Deformation | None = None) -> Problem:
        """One level's problem. It fixes the number of particles from `guess`, so that the objective is continuous."""
        template, misfit = self.coarse(layout.image.shape)
        pde = self.pde
        if guess is not None and type(pde) is Continuity and pde.subdivisions is None:
            positions = replace(guess, grid=layout.image, particles=layout.particles)._positions(forward=True)
            pde = Continuity(
                max(subdivisions_for(*item, PARTICLE_GAP) for item in zip(template, positions, strict=True))
            )
        terms = [*self.terms, Source(contrast_of(self.template))] if self.source else self.terms
        motion = Motion(layout, self.regularizer, self.affine, template)
        return Problem(Model(motion, template, pde, [t.on_level(template, misfit) for t in terms], self.plain), misfit)

    def bands(self, data: Tensor) -> Bands | None:
        """The frequencies along the detector, for one level's `data`; `None` for an operator of the user's."""
        if isinstance(self.operator, Identity):
            return Bands(tuple(data.shape[2:]), self.grid.extent, data)
        if not isinstance(self.operator, Projector):
            return None
        geometry = self.operator.geometry
        steps = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)[0, :1:-1]
        extent = np.linalg.norm(steps, axis=-1) * geometry.detector_shape
        return Bands(tuple(data.shape[3:]), tuple((extent / extent.max()).round(6).tolist()), data)

    def detached(self) -> "Task":
        """Copies outside any graph, which later changes to the user's tensors do not reach."""
        weights = None if self.weights is None else self.weights.detach().clone()
        return replace(self, template=self.template.detach().clone(), data=self.data.detach().clone(), weights=weights)
