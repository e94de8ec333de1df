"""A batch's checked inputs and settings, and its model on each level."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from operator import attrgetter

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.model.binning import binned
from lddmm_torch.model.corrections import Corrections
from lddmm_torch.model.distances import NCC, SSD, Distance
from lddmm_torch.model.forward import Model
from lddmm_torch.model.intensity import Change, Intensity, contrast_of
from lddmm_torch.model.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.model.noise import Detector, Noise, ScannerNoise
from lddmm_torch.model.operators import Operator, bin_sides, measure
from lddmm_torch.model.priors import Prior
from lddmm_torch.model.problem import Problem
from lddmm_torch.model.scanner import Hardening, Scatter
from lddmm_torch.model.source import COARSE_SMOOTHING, FINE_SMOOTHING, Source, Sparse
from lddmm_torch.model.terms import Term
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.regularizers import Regularizer
from lddmm_torch.motion.single import Motion
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Identity, Projector

LEAST_MISFIT = 3e-4  # no projector models a scan better
# What is left of a coarse level's error is alike in all views. It is as harmful as that whole error would be as white
# noise in so many measurements, or views.
COARSE_FREEDOMS, COARSE_VIEWS = 1600, 6
FINE_BINS = 1.5  # for each pixel; averaging fewer would blur the views more than it removes
MOST_BINS = 4096  # along an axis of the data; the filter of a longer one would be too large a matrix


@dataclass(frozen=True, eq=False)
class Task:
    """`template` is (B, C, *grid.shape), and `data` and `weights` are (B, C, ...).

    A series is one item, whose data hold the views of all frames in a row; `frames` counts those of each.
    `terms`, `prior` and `noise` are the user's. If only the measurements `kept` count, the others are held out.
    `coarse_error` (B, 1) is the squared error, relative to the data, that a coarse level makes by being coarse.
    """

    template: Tensor
    data: Tensor
    weights: Tensor | None
    operator: Operator
    grid: Grid
    pde: PDE
    distance: Distance = field(default_factory=NCC)
    regularizer: Regularizer = field(default_factory=Regularizer)
    affine: bool = True
    source: bool = False
    corrections: Corrections = field(default_factory=Corrections.only)
    terms: tuple[Term, ...] = ()
    prior: Prior | None = None
    noise: Noise | None = None
    motion: Motion = field(default_factory=Motion)
    frames: tuple[int, ...] = ()
    kept: Tensor | None = None
    plain: bool = False
    coarse_error: Tensor | None = None

    def __len__(self) -> int:
        return len(self.template)

    def __getitem__(self, items: list[int]) -> "Task":
        if items == list(range(len(self))):
            return self
        index = slice(items[0], items[-1] + 1) if items == list(range(items[0], items[-1] + 1)) else items
        operator, weights = self.operator, None if self.weights is None else self.weights[index]
        if isinstance(operator, Projector) and operator.batch_size is not None:
            operator = operator._with(geometry=operator.geometry._indexed(items[0] if len(items) == 1 else index))
        template = (
            self.template.expand(len(items), *self.template.shape[1:]) if len(self) == 1 else self.template[index]
        )
        error = None if self.coarse_error is None else self.coarse_error[index]
        own = {"template": template, "data": self.data[index], "weights": weights, "coarse_error": error}
        return replace(self, operator=operator, **own)  # type: ignore[arg-type]

    @property
    def spans(self) -> list[slice]:
        """Each frame's views."""
        return [slice(*ends) for ends in pairwise(accumulate(self.frames, initial=0))] or [slice(None)]

    def frame(self, index: int) -> "Task":
        """The single scan of one frame."""
        if not self.frames:
            return self
        assert isinstance(self.operator, Projector)
        span = self.spans[index]
        data, weights = self.data[:, :, span], None if self.weights is None else self.weights[:, :, span]
        operator = self.operator._take_views(span)
        return replace(self, data=data, weights=weights, operator=operator, frames=(), motion=Motion())

    @property
    def coarsens(self) -> bool:
        return hasattr(self.operator, "coarsen")

    @property
    def bin_width(self) -> float:
        """That of the detector's narrowest side at the isocenter, in image lengths; 0 without a detector."""
        return float(bin_sides(self.operator).min()) if isinstance(self.operator, Projector) else 0.0

    @property
    def detector_axes(self) -> int:
        """The data's last axes, along which neighbours are alike. One more axis before them counts the views."""
        axes = self.data.ndim - 2
        count = axes if isinstance(self.operator, Identity) else min(axes, self.grid.ndim - 1)
        return count if count and max(self.data.shape[-count:]) <= MOST_BINS else 0

    @property
    def has_views(self) -> bool:
        return self.detector_axes > 0 and self.data.ndim == self.detector_axes + 3

    @cached_property
    def unmoved(self) -> Tensor:
        """The template's own views."""
        return measure(self.operator, self.template.detach(), self.grid.ndim).detach()

    def all_terms(self) -> list[Term]:
        """The source is a model of change by itself, and replaces those of the intensities."""
        corrections, template, terms = self.corrections, self.template, list(self.terms)
        if corrections.intensity and not self.source:
            terms += [Intensity.of(template), Change.of(template, self.grid.extent)]
        if corrections.hardening and self.has_views:
            terms.append(Hardening((template.shape[1],)))
        if corrections.scatter and self.has_views and self.detector_axes == 2:
            terms.append(Scatter.of(self.data))
        if self.source:
            smoothing = FINE_SMOOTHING if self.coarse_error is None else COARSE_SMOOTHING
            terms.append(Source(contrast_of(template), tuple(template.shape[1:]), Sparse(smoothing)))
        return terms

    def first_noise(self, automatic: bool) -> Noise | None:
        """`None` is the paper's model, in which a given weight leaves no variance to fit."""
        if self.noise is not None:
            return self.noise
        corrections = self.corrections
        parts = corrections.noise and not self.source, corrections.exposure, corrections.couch and self.has_views
        if any(parts) and self.detector_axes and type(self.distance) in (NCC, SSD):
            return ScannerNoise(smooth=parts[0], exposure=parts[1], couch=parts[2])
        return Noise() if automatic or self.all_terms() else None

    def papers(self) -> "Task":
        """The same data in the paper's model, which has nothing but motion and white noise."""
        return replace(self, corrections=Corrections.only(), terms=(), noise=None, source=False)

    def coarsened(self, shape: tuple[int, ...]) -> "Task":
        """The same on a grid of `shape`, with the detector binned to suit it."""
        return self if shape == self.grid.shape else self._on(shape)

    def fitted(self) -> "Task":
        """The views as the noise model takes them: without detail finer than the pixels, which a fit would imitate."""
        fine = self.corrections.noise and 0 < FINE_BINS * self.bin_width < statistics.geometric_mean(self.grid.spacing)
        return self._on(self.grid.shape) if fine else self

    def _on(self, shape: tuple[int, ...]) -> "Task":
        shared = self.template[:1] if self.template.stride(0) == 0 else self.template
        template, operator = resize(shared, shape), self.operator.coarsen(shape)  # type: ignore[attr-defined]
        template = template.expand(len(self), *template.shape[1:])
        bins = getattr(operator, "sinogram_shape", None) or measure(operator, template, len(shape)).shape[2:]
        data, weights = binned(self.data, self.weights, bins)
        kept = None if self.kept is None else resize(self.kept, bins)
        grid = self.grid.with_shape(shape)
        return replace(self, template=template, data=data, weights=weights, operator=operator, grid=grid, kept=kept)

    def passing(self, shape: tuple[int, ...], views: Callable[["Task"], Tensor] = attrgetter("unmoved")) -> "Task":
        """The same for a level on the way to a finer one, which should not fit its own discretisation error.

        So the data get that error too, as the `views` of the template on both grids show it. What a further motion
        changes of it counts as noise, except in a series, whose frames would all drown in it.
        """
        if shape == self.grid.shape:
            return self
        coarse, fine = self.coarsened(shape), views(self)
        exact = binned(fine, self.weights, coarse.data.shape[2:])[0]
        errors = views(coarse) - exact
        scale = self.misfit().intensity_scale(fine).view(-1, *[1] * (fine.ndim - 1))
        share = Misfit(exact, coarse.weights, SSD()).relative(exact + errors).square()[:, None]
        return replace(coarse, data=coarse.data + scale * errors, coarse_error=None if self.frames else share)

    def misfit(self) -> Misfit:
        return Misfit(self.data, self.weights, self.distance, self.kept)

    def problem(self, layout: Layout) -> Problem:
        """One level's problem."""
        level, terms = self.coarsened(layout.image.shape).fitted(), self.all_terms()
        terms = [term.on_level(level.template, level.unmoved) for term in terms]
        operators = [level.frame(k).operator if count else None for k, count in enumerate(self.frames or [1])]
        space = FlowSpace(layout, self.regularizer, self.affine, level.template)
        return Problem(
            Model(space, self.motion, level.template, self.pde, operators, terms, self.plain), level.misfit()
        )

    def detector(self, misfit: Misfit, residual: Tensor) -> Detector:
        """How one level's `residual` is laid out."""
        count = residual.shape[1]
        floor = residual.new_full((len(residual), 1), (RESIDUAL_FACTOR * LEAST_MISFIT) ** 2 / count)
        if self.coarse_error is not None:
            freedoms = max(COARSE_FREEDOMS, COARSE_VIEWS * misfit.data[0, 0, 0].numel())
            floor += RESIDUAL_FACTOR**2 * self.coarse_error / freedoms
        if not (self.detector_axes and misfit.is_plain):
            return Detector(1, (count,), (1.0,), floor)
        bins = tuple(misfit.data.shape[-self.detector_axes :])
        extent = torch.Size(self.data.shape[-self.detector_axes :])
        sides = bin_sides(self.operator) * extent if isinstance(self.operator, Projector) else extent
        return Detector(count // math.prod(bins), bins, tuple(round(side / max(sides), 6) for side in sides), floor)

    def detached(self) -> "Task":
        """Copies outside any graph, which later changes to the user's tensors do not reach."""
        weights = None if self.weights is None else self.weights.detach().clone()
        return replace(self, template=self.template.detach().clone(), data=self.data.detach().clone(), weights=weights)
