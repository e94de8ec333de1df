"""Where the scanner's physics enters a solve."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.physics import Finding, Physics
from lddmm_torch.physics.cut_ends import Face, is_cone_beam
from lddmm_torch.physics.geometry import GeometryErrors
from lddmm_torch.reconstruction.cone_beam import CAUTION
from lddmm_torch.reconstruction.evidence import PROBE_LIMITS
from lddmm_torch.reconstruction.fit import Fit
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.tensors import column
from lddmm_torch.tomography import Projector

GEOMETRY_ROUNDS = 2  # the geometry is only linearised, which holds for about a bin of the level


class Allowances:
    """Corrects a batch's data and geometry as its fit improves. The solver sees nothing but the corrected `task`."""

    def __init__(self, task: Task) -> None:
        self._physics = Physics(task.corrections, task.template, task.data, task.weights, task.operator)
        self._given = task
        self._geometry: GeometryErrors | None = None
        self._errors: Tensor | None = None
        self._finest_updates = 0
        self.task = replace(task, data=self._physics.data, weights=self._physics.weights)
        if task.corrections.geometry:
            if not isinstance(task.operator, Projector):
                raise ValueError("Corrections(geometry=True) needs a Projector, since it refines where its rays run.")
            caution = CAUTION if is_cone_beam(task.operator) and task.corrections.noise else 1.0
            self._geometry = GeometryErrors(task.operator, task.affine, caution, task.template)
            self.task = replace(self.task, terms=(*task.terms, self._geometry))

    def rounds(self, finest: bool) -> int:
        """How often a level's fit is worth an update and another descent."""
        return int(finest) if self._geometry is None else GEOMETRY_ROUNDS

    def update(self, fit: Fit | None) -> bool:
        """Correct anew, by the `fit` on any level. Tells whether `task` has changed."""
        if fit is None or (self._geometry is None and not self._physics.wanted):
            return False
        model, misfit, x = fit.iterate.problem.model, fit.iterate.problem.misfit, fit.iterate.point
        prediction = fit.iterate.predicted and fit.iterate.predicted[0]
        if prediction is None or self._geometry is not None:
            image = model.image(x, model.warp.linearize(model.parts(x)[0])[0] if model.warp else model.warped(x))
            prediction = model.prediction(x, image, misfit)
        if self._geometry is not None:
            values = model.unknowns.split(x)[GeometryErrors.name]
            self._finest_updates += image.shape[2:] == self.task.grid.shape
            if self._finest_updates == 2:  # the first comes before that level's descent
                self._geometry = self._geometry.pruned(values, partial(_geometry_covariance, fit))
            self._geometry, projector = self._geometry.rebuilt(values, image)
            self.task = replace(self.task, operator=projector, terms=(*self._given.terms, self._geometry))
        changed = self._physics.update(prediction, lambda: model.deformation(x))
        self.task = replace(self.task, data=self._physics.data, weights=self._physics.weights)
        return changed or self._geometry is not None

    def settled(self, solution: Solution) -> Solution:
        """The `solution` with the refined geometry in its projector, and no longer among its unknowns."""
        if self._geometry is None:
            return solution
        blocks = solution.problem().model.unknowns.split(solution.point)
        self._errors = self._geometry.errors(blocks.pop(GeometryErrors.name))
        task = replace(solution.task, operator=self._geometry.projector(self._errors), terms=self._given.terms)
        return replace(solution, task=task, point=task.level(solution.layout).model.unknowns.join(blocks))

    def in_graph(self, task: Task) -> Task:
        """The same corrections on the user's own tensors, which may carry gradients. The fitted flaws are constants."""
        data, weights = self._physics.correct(task.data, task.weights)
        if self._geometry is not None and self._errors is not None:
            task = replace(task, operator=self._geometry.projector(self._errors))
        return replace(task, data=data, weights=weights)

    def findings(self) -> list[tuple[Finding, ...]]:
        found = self._physics.findings()
        if self._geometry is None or self._errors is None:
            return found
        return [(*own, *self._geometry.findings(errors)) for own, errors in zip(found, self._errors, strict=True)]

    def open_faces(self) -> list[list[Face]]:
        return self._physics.open_faces()

    def geometries(self) -> Tensor | None:
        """The vectors (B, views, ...) of the refined geometry, if that was asked for."""
        return None if self._geometry is None or self._errors is None else self._geometry.vectors(self._errors)


def _geometry_covariance(fit: Fit, probe: Tensor) -> Tensor:
    """The posterior covariance of the geometry's block times `probe` (B, size), with the motion free to follow."""
    unknowns = fit.iterate.problem.model.unknowns
    request = Request([PROBE_LIMITS] * len(probe), recycler=fit.recycler, adds=False)
    solved = solve_linear(fit.iterate, unknowns.join({GeometryErrors.name: probe}), request).x
    return unknowns.split(solved)[GeometryErrors.name] * column([stage.variance for stage in fit.stages], probe)
