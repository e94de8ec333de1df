"""What is refitted between the levels and not within them: outliers, the rays past cut ends, and the geometry."""

from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Continuity, Deformation
from lddmm_torch.deformation.continuity import subdivisions_for
from lddmm_torch.model.binning import on_bins
from lddmm_torch.model.cut_ends import CutEnds, cut_faces
from lddmm_torch.model.distances import best_factors
from lddmm_torch.model.geometry import GeometryErrors
from lddmm_torch.model.outliers import outliers
from lddmm_torch.model.problem import Iterate
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.separable import resize
from lddmm_torch.solve.solution import State
from lddmm_torch.tomography import Projector

LEAST_KEPT = 0.02  # with a smaller share of the rays left, a solve is better off with all of them
# Projections average out the ripples of particles that lie this many cells apart. The final image uses more.
PARTICLE_GAP = 1.6


class Corrector:
    """The solver sees nothing but the corrected `task`. Each update starts from the `measured` one."""

    def __init__(self, measured: Task) -> None:
        self.measured, corrections, operator = measured, measured.corrections, measured.operator
        self.outliers: Tensor | None = None
        self.inside: Tensor | None = None  # each ray's weight for staying within the template
        self.geometry: GeometryErrors | None = None
        self.cut_ends: dict[int, CutEnds] = {}
        self._operator, self._pde = operator, measured.pde
        if corrections.noise and measured.detector_axes:
            self._find_outliers(None)
        if corrections.cut_ends and isinstance(operator, Projector):
            self._find_cut_ends(operator)
        if corrections.geometry:
            if not isinstance(operator, Projector):
                raise ValueError("Corrections(geometry=True) needs a Projector, since it refines where its rays run.")
            term = GeometryErrors(operator, measured.affine, measured.template)
            self.geometry = term.rebuilt(measured.data.new_zeros(len(measured), *term.shape), measured.template)[0]
        self.task = self.corrected(measured)

    def corrected(self, task: Task) -> Task:
        """The same corrections on tensors that may carry gradients. What was fitted is a constant."""
        if self.outliers is not None:
            task = replace(task, data=task.data - self.outliers)
        if self.inside is not None:
            weights = self.inside if task.weights is None else task.weights * self.inside
            task = replace(task, weights=weights.expand_as(task.data))
        if self.geometry is not None:
            task = replace(task, operator=self._operator, terms=(*task.terms, self.geometry))
        return task if self._pde is task.pde else replace(task, pde=self._pde)

    def update(self, iterate: Iterate) -> None:
        """Correct anew, by the fit on any level."""
        model, x = iterate.problem.model, iterate.point
        self.find_outliers(iterate)
        if self.cut_ends:
            self.follow_cut_ends(model.space.deformation(model.flows(x)))
        if self.geometry is not None:
            image = model.on_image(model.warped(model.flows(x)[:, 0], quickly=True), model.parts(x)[1])
            self.geometry, self._operator = self.geometry.rebuilt(model.unknowns.split(x)["geometry"], image)
        self.task = self.corrected(self.measured)

    def find_outliers(self, iterate: Iterate) -> None:
        if self.outliers is not None:
            scale = iterate.problem.misfit.intensity_scale(iterate.prediction)
            self._find_outliers(iterate.prediction * scale.view_as(iterate.problem.misfit.unit))
            self.task = self.corrected(self.measured)

    def follow_cut_ends(self, deformation: Deformation | None) -> None:
        """Weight the rays by where the template's cut ends now are, in any frame of a `deformation` (B, frames)."""
        if self.cut_ends:
            self.inside = torch.ones_like(self.measured.data[:, :1])
            for item, ends in self.cut_ends.items():
                inside = ends.weights(deformation and deformation[item])
                self.inside[item] = inside.where(inside.mean() > LEAST_KEPT, 1)
            self.task = self.corrected(self.measured)

    def count_particles(self, layout: Layout, state: State) -> None:
        """Fix their number for a level from the maps so far, so that the objective is continuous."""
        task = self.measured
        if type(task.pde) is Continuity and task.pde.subdivisions is None:
            guess = state.space.deformation(task.motion.flows(state.space, state.blocks).flatten(0, 1))
            positions = replace(guess, grid=layout.image, particles=layout.particles)._smooth()._positions(forward=True)
            positions = positions.flatten(0, -task.grid.ndim - 2)
            templates = resize(task.template, layout.image.shape).repeat_interleave(len(positions) // len(task), 0)
            pairs = zip(templates, positions, strict=True)
            self._pde = Continuity(max(subdivisions_for(*pair, PARTICLE_GAP) for pair in pairs))
            self.task = self.corrected(task)

    def _find_outliers(self, prediction: Tensor | None) -> None:
        task, axes = self.measured, self.measured.detector_axes
        residual = task.data if prediction is None else task.data - on_bins(prediction, task.data.shape[-axes:])
        valid = torch.ones_like(residual) if task.weights is None else (task.weights > 0).to(residual)
        seen = (valid * task.unmoved).flatten(1)
        largest = seen.abs().amax(1, True)
        factors = best_factors(seen / largest, task.data.flatten(1)) / largest
        expected = (factors * task.unmoved.flatten(1)).view_as(residual)
        self.outliers = valid * outliers(valid * task.data, valid * residual, expected, axes)

    def _find_cut_ends(self, projector: Projector) -> None:
        task = self.corrected(self.measured)
        for item, faces in enumerate(cut_faces(task.template.sum(1))):
            if faces:
                weights = None if task.weights is None else task.weights[item].amin(0)
                ends = CutEnds(
                    task.template[item].sum(0), faces, projector.select(item), task.data[item].sum(0), weights
                )
                self.cut_ends |= {item: ends} if ends.open else {}
        self.follow_cut_ends(None)


def corrected_once(task: Task, space: FlowSpace) -> Task:
    """The task on the level of `space`, with the corrections that need no fit. Many small solves can share it."""
    corrector = Corrector(task)
    corrector.follow_cut_ends(space.deformation(task.data.new_zeros(len(task), 1, space.size)))
    task = corrector.task.passing(space.layout.image.shape)
    return replace(task, corrections=replace(task.corrections, cut_ends=False))
