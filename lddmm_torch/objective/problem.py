"""One level's objective for a batch: ½ ‖r(x)‖² plus the priors on x."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from lddmm_torch.objective.compiled import compiled_residual
from lddmm_torch.objective.linear import Linear
from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.objective.model import Model, Predicted
from lddmm_torch.objective.priors import Majorant, Penalty
from lddmm_torch.objective.warp import Warp
from lddmm_torch.optim.cg import KrylovSolutions
from lddmm_torch.optim.quadratic import Request
from lddmm_torch.tensors import column, random_signs

# Few views leave most directions to the penalty alone, and the data term's whole diagonal would slow CG in those.
# This share of it halves the CG steps.
DATA_SHARE, PROBES = 0.05, 8
PROBE_SEED = -1  # other probes count up from 0
STACK_PIXELS = 2**19  # the most pixels of an item in one stack of products


@dataclass(frozen=True, eq=False)
class Iterate:
    """The objective at `point` (B, size), with its gradient and Gauss–Newton matrix."""

    point: Tensor
    residual: Tensor
    jacobian: Callable[[], Linear]
    penalty: Penalty
    problem: "Problem"
    predicted: Predicted | None = None  # what another misfit can start from

    @property
    def squared_residuals(self) -> list[float]:
        return [squares for squares, _ in self._totals]

    @cached_property
    def values(self) -> list[float]:
        return [squares / 2 + penalty for squares, penalty in self._totals]

    @property
    def prediction(self) -> Tensor:
        if self.predicted is not None:
            return self.predicted[0]
        return self.problem.misfit.predict(self.problem.model.quickly_warped(self.point))  # the shortcut keeps none

    @cached_property
    def misfits(self) -> list[float]:
        """√D, whatever the noise model."""
        misfit = self.problem.misfit
        if misfit.whitening is None:
            return [math.sqrt(squares) / RESIDUAL_FACTOR for squares in self.squared_residuals]
        return misfit.relative(self.prediction).tolist()

    @cached_property
    def gradient(self) -> Tensor:
        return self._majorant[0](self.jacobian().transpose(self.residual[:, None])[:, 0], self.point)

    @cached_property
    def metric(self) -> Tensor:
        return self._majorant[1].add(self.problem.data_diagonal(self), alpha=DATA_SHARE)

    def hessian(self, direction: Tensor) -> Tensor:
        jacobian = self.jacobian()
        return self._majorant[0](jacobian.transpose(jacobian.apply(direction[:, None]))[:, 0], direction)

    def own_solution(self, rhs: Tensor, request: Request) -> KrylovSolutions | None:
        solve, uniform = self.jacobian().solve, self.penalty.uniform
        return solve(uniform[0], self.metric, rhs, request) if solve and uniform else None

    @cached_property
    def _totals(self) -> list[list[float]]:
        return torch.cat([self.residual.square().sum(1, keepdim=True), self.penalty.value(self.point)], 1).tolist()

    @cached_property
    def _majorant(self) -> Majorant:
        return self.penalty.majorize(self.point)


class Problem:
    """A model and the misfit that judges its predictions."""

    def __init__(self, model: Model, misfit: Misfit) -> None:
        self.model, self.misfit = model, misfit
        self._diagonal: Tensor | None = None
        self._outdated: Collection[int] = ()

    def residual(self, x: Tensor) -> Tensor:
        """r (B, M) by the public modules, differentiable in everything and to any order."""
        return self.misfit.compare(self.model(x, self.misfit))

    def evaluate(self, x: Tensor, penalty: Penalty, predicted: Predicted | None = None) -> Iterate:
        """`predicted` is that of an iterate of the same model at x."""
        if self._shortcut is not None:
            return Iterate(x, *self._shortcut.linearize(x), penalty, self)
        prediction, model_jacobian = predicted = predicted or self.model.linearize(x, self.misfit)
        residual, comparison = self.misfit.linearize_residual(prediction)
        return Iterate(x, residual, cache(lambda: model_jacobian().then(comparison)), penalty, self, predicted)

    def inherit(self, earlier: "Problem", but: Collection[int] = ()) -> bool:
        """Take over the diagonal, `but` for some items, if `earlier` has the same unknowns. Tells whether it has."""
        same = self.model.unknowns.shapes == earlier.model.unknowns.shapes
        if same:
            self._diagonal, self._outdated = earlier._diagonal, {*earlier._outdated, *but}
        return same

    def data_diagonal(self, iterate: Iterate) -> Tensor:
        """The diagonal of JᵀJ, from random probes at the first iterate that asks."""
        if self._diagonal is None or self._outdated:
            count = len(iterate.residual)
            probes = random_signs(iterate.residual[0].expand(PROBES, -1), PROBE_SEED).expand(count, -1, -1)
            stacks = probes.split(max(1, STACK_PIXELS // self.model.template[0].numel()), 1)
            diagonal = sum(iterate.jacobian().transpose(some).square().sum(1) for some in stacks) / PROBES
            assert isinstance(diagonal, Tensor)
            for term in self.model.terms:
                if not term.probed:
                    self.model.unknowns.split(diagonal)[term.name].zero_()
            if self._diagonal is not None:
                diagonal = self._diagonal.lerp(diagonal, column([i in self._outdated for i in range(count)], diagonal))
            self._diagonal, self._outdated = diagonal, ()
        return self._diagonal

    @cached_property
    def _shortcut(self) -> Warp | None:
        return None if self.model.terms else compiled_residual(self.model.warp, self.misfit)
