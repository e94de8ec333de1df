"""A batch's checked inputs and settings, and its problem on each level."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from lddmm_torch.deformation import Continuity, Deformation, Grid
from lddmm_torch.deformation.continuity import subdivisions_for
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective import Regularizer
from lddmm_torch.objective.distances import Distance
from lddmm_torch.objective.intensity import Intensity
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
    terms: tuple[Term, ...] = ()  # besides the intensity map and the source
    mapped: bool = False  # whether the model has an intensity map
    plain: bool = False

    def __len__(self) -> int:
        return len(self.template)

    def __getitem__(self, items: list[int]) -> "Task":
        if items == list(range(len(self))):
            return self
        index = slice(items[0], items[-1] + 1) if items == list(range(items[0], items[-1] + 1)) else items
        operator, weights = self.operator, None if self.weights is None else self.weights[index]
        if isinstance(operator, Projector) and operator.batch_size is not None:
            operator = operator._with(geometry=operator.geometry._indexed(items[0] if len(items) == 1 else index))
        return replace(self, template=self.template[index], data=self.data[index], weights=weights, operator=operator)

    @property
    def coarsens(self) -> bool:
        return hasattr(self.operator, "coarsen")

    @property
    def bin_width(self) -> float:
        """That of the detector's narrowest side at the isocenter, in box units; 0 if the operator has no detector."""
        if not isinstance(self.operator, Projector):
            return 0.0
        return float(_bin_sides(self.operator).min())

    @property
    def pixels_across_detector(self) -> float:
        """How many of the image's pixels a `Projector`'s longest side spans at the isocenter."""
        assert isinstance(self.operator, Projector)
        length = (_bin_sides(self.operator) * self.operator.geometry.detector_shape).max()
        return float(length / statistics.geometric_mean(self.grid.spacing))

    def coarsened(self, shape: tuple[int, ...]) -> "Task":
        """The same on a grid of `shape`, with the detector binned to suit it."""
        if shape == self.grid.shape:
            return self
        template, operator = resize(self.template, shape), self.operator.coarsen(shape)  # type: ignore[attr-defined]
        bins = getattr(operator, "sinogram_shape", None) or measure(operator, template, len(shape)).shape[2:]
        data, weights = binned(self.data, self.weights, bins)
        grid = self.grid.with_shape(shape)
        return replace(self, template=template, data=data, weights=weights, operator=operator, grid=grid)

    def coarse(self, shape: tuple[int, ...]) -> tuple[Tensor, Misfit]:
        """The template and the misfit on a grid of `shape`."""
        task = self.coarsened(shape)
        return task.template, Misfit(task.operator, task.data, task.weights, self.distance)

    def level(self, layout: Layout, guess: Deformation | None = None) -> Problem:
        """One level's problem. It fixes the number of particles from `guess`, so that the objective is continuous."""
        template, misfit = self.coarse(layout.image.shape)
        pde = self.pde
        if guess is not None and type(pde) is Continuity and pde.subdivisions is None:
            positions = replace(guess, grid=layout.image, particles=layout.particles)._positions(forward=True)
            pde = Continuity(
                max(subdivisions_for(*item, PARTICLE_GAP) for item in zip(template, positions, strict=True))
            )
        terms: list[Term] = [Intensity.of(self.template)] if self.mapped else []
        terms += [*self.terms, Source(contrast_of(self.template))] if self.source else self.terms
        motion = Motion(layout, self.regularizer, self.affine, template)
        return Problem(Model(motion, template, pde, [t.on_level(template, misfit) for t in terms], self.plain), misfit)

    def bands(self, data: Tensor) -> Bands | None:
        """The frequencies along the detector, for one level's `data`; `None` for an operator of the user's."""
        if isinstance(self.operator, Identity):
            return Bands(tuple(data.shape[2:]), self.grid.extent, data)
        if not isinstance(self.operator, Projector):
            return None
        return detector_bands(self.operator, data)

    def detached(self) -> "Task":
        """Copies outside any graph, which later changes to the user's tensors do not reach."""
        weights = None if self.weights is None else self.weights.detach().clone()
        return replace(self, template=self.template.detach().clone(), data=self.data.detach().clone(), weights=weights)


def detector_bands(projector: Projector, data: Tensor, for_ramp: bool = False) -> Bands:
    """`for_ramp`, only the frequency across the rotation axis counts, since every view sees the one along it."""
    geometry = projector.geometry
    frames = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    steps = frames[0, :1:-1]
    lengths = np.linalg.norm(steps, axis=-1)
    extent, counted = lengths * geometry.detector_shape, np.ones(len(steps))
    if for_ramp and geometry.ndim == 3:
        counted = (np.linalg.norm(steps[:, :2], axis=-1) / lengths).round(6)
    return Bands(tuple(data.shape[3:]), tuple((extent / extent.max()).round(6).tolist()), data, counted)


def binned(data: Tensor, weights: Tensor | None, bins: Sequence[int]) -> tuple[Tensor, Tensor | None]:
    """The weighted means of the data over fewer `bins`, and the means of the weights."""
    if weights is None:
        return resize(data, bins), None
    means = resize(weights, bins)
    return resize(data * weights, bins) / means.clamp(min=1e-12), means


def _bin_sides(projector: Projector) -> np.ndarray:
    """A bin's least length along each axis of the detector, at the isocenter and in box units."""
    geometry = projector.geometry
    frames = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    sides = np.linalg.norm(frames[:, :1:-1], axis=-1)
    if geometry._divergent:
        shrink = np.linalg.norm(frames[:, 0], axis=-1) / np.linalg.norm(frames[:, 1] - frames[:, 0], axis=-1)
        sides *= shrink[:, None]
    return sides.min(0) / np.multiply(projector.image_shape, projector.pixel_size).max()
