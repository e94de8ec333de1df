"""One level's objective for a batch: ½ ‖r(x)‖² plus the priors on x."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from lddmm_torch.model.forward import Model, Predicted
from lddmm_torch.model.fused import fused_residual
from lddmm_torch.model.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.model.priors import Expansion, Penalty
from lddmm_torch.motion.warp import Warp
from lddmm_torch.optim.cg import KrylovSolutions
from lddmm_torch.optim.linear import Linear
from lddmm_torch.optim.quadratic import Request
from lddmm_torch.tensors import random_signs

# Few views leave most directions to the penalty alone, and the data term's whole diagonal would slow CG in those.
# This share of it halves the CG steps.
DATA_SHARE, PROBES = 0.05, 8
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
        return self.problem.model(self.point, quickly=True) if self.predicted is None else self.predicted[0]

    @cached_property
    def unwhitened(self) -> Tensor:
        misfit = self.problem.misfit
        return self.residual if misfit.noise is None else misfit.unwhitened(self.prediction)

    @cached_property
    def misfits(self) -> list[float]:
        """√D, whatever the noise model."""
        if self.problem.misfit.noise is None:
            return [math.sqrt(squares) / RESIDUAL_FACTOR for squares in self.squared_residuals]
        return (self.unwhitened.norm(dim=1) / RESIDUAL_FACTOR).tolist()

    @cached_property
    def velocity_weights(self) -> list[float]:
        """Fitted variances amount to the weight at which R charges as much for the present velocity as they do."""
        split, noise = self.problem.model.unknowns.split, self.problem.misfit.noise
        assert noise is not None
        x, precision = (split(each)["velocity"].flatten(1) for each in (self.point, self.penalty.precision))
        squares = x.square() + torch.finfo(x.dtype).eps / precision
        return (noise.variance[:, 0] * (precision * squares).sum(1) / squares.sum(1)).tolist()

    @cached_property
    def expansion(self) -> Expansion:
        return self.penalty.expand(self.point)

    @cached_property
    def gradient(self) -> Tensor:
        return self.jacobian().transpose(self.residual[:, None])[:, 0] + self.expansion.gradient

    @cached_property
    def metric(self) -> Tensor:
        return self.expansion.diagonal.add(self.problem.data_diagonal(self), alpha=DATA_SHARE)

    @property
    def simulation_metric(self) -> Tensor:
        """The prior's precision, if it can be. Any other leads fits to simulated scans out of the range of Jᵀ."""
        return self.metric if self.problem.misfit.noise is None or self.penalty.priors else self.expansion.diagonal

    def hessians(self, steps: Tensor) -> Tensor:
        """The Gauss–Newton matrix times stacks (B, S, size)."""
        jacobian = self.jacobian()
        return self.expansion.add_product(self.in_stacks(lambda s: jacobian.transpose(jacobian.apply(s)), steps), steps)

    def hessian(self, direction: Tensor) -> Tensor:
        return self.hessians(direction[:, None])[:, 0]

    def in_stacks(self, product: Callable[[Tensor], Tensor], stacks: Tensor) -> Tensor:
        """A `product` with J or Jᵀ, on as many of the `stacks` at once as the memory for their images allows."""
        depth = max(1, STACK_PIXELS // self.problem.model.template[0].numel())
        return product(stacks) if stacks.shape[1] <= depth else torch.cat([*map(product, stacks.split(depth, 1))], 1)

    def noise_pulls(self, count: int, seed: int) -> Tensor:
        """The gradients (B, count, size) of the data term for residuals of pure noise."""
        probes = random_signs(self.residual[0].expand(count, -1), seed).expand(len(self.point), -1, -1)
        return self.in_stacks(self.jacobian().transpose, probes)

    def own_solution(self, rhs: Tensor, request: Request) -> KrylovSolutions | None:
        solve, uniform = self.jacobian().solve, self.penalty.uniform
        return solve(uniform[0], self.metric, rhs, request) if solve and uniform else None

    @cached_property
    def _totals(self) -> list[list[float]]:
        return torch.cat([self.residual.square().sum(1, keepdim=True), self.penalty.value(self.point)], 1).tolist()


class Problem:
    """A model and the misfit that judges its predictions. `diagonal` is that of JᵀJ, if it is known."""

    def __init__(self, model: Model, misfit: Misfit, diagonal: Tensor | None = None) -> None:
        self.model, self.misfit, self.diagonal = model, misfit, diagonal

    def residual(self, x: Tensor) -> Tensor:
        """r (B, M) by the public modules, differentiable in everything and to any order."""
        return self.misfit.compare(self.model(x))

    def evaluate(self, x: Tensor, penalty: Penalty, predicted: Predicted | None = None) -> Iterate:
        """`predicted` is that of an iterate of the same model at x."""
        if self._shortcut is not None:
            return Iterate(x, *self._shortcut.linearize(x), penalty, self)
        prediction, model_jacobian = predicted = predicted or self.model.linearize(x)
        residual, comparison = self.misfit.linearize(prediction)
        return Iterate(x, residual, cache(lambda: model_jacobian().then(comparison)), penalty, self, predicted)

    def data_diagonal(self, iterate: Iterate) -> Tensor:
        """From random probes at the first iterate that asks."""
        if self.diagonal is None:
            self.diagonal = iterate.noise_pulls(PROBES, seed=-1).square().mean(1)
        return self.diagonal

    @cached_property
    def _shortcut(self) -> Warp | None:
        return fused_residual(self.model, self.misfit)
