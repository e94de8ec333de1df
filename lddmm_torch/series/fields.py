"""The objective over the spatial fields, for fixed curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from lddmm_torch.objective.linear import Linear
from lddmm_torch.optim import GaussNewton
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.series.group import Group
from lddmm_torch.tensors import random_signs

DATA_SHARE = 0.05  # of the data term's diagonal in the preconditioner, since few views leave most directions unseen
OPENING = 30  # unknowns; of these the data then decide about ten
PROBE_SOLVER = GaussNewton(cg_tolerance=0.1, max_cg_iterations=15)


@dataclass(frozen=True, eq=False)
class Prior:
    """The fields (rank, size) are `mean` + departure + amounts @ `habits`, and a point holds these two, flattened.

    The departure has the precisions `weights` (rank, 1 or size), and the amounts have 1. Only a single field has
    habits (count, size): the directions in which it has changed before.
    """

    weights: Tensor
    mean: Tensor
    habits: Tensor

    @classmethod
    def about(cls, mean: Tensor, weights: Tensor) -> "Prior":
        """Without habits."""
        return cls(weights, mean, mean[:0])

    @cached_property
    def precision(self) -> Tensor:
        """Of each entry of a point."""
        return self.join(self.weights.expand_as(self.mean), self.mean.new_ones(len(self.habits)))

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        departure, amounts = point.split([self.mean.numel(), len(self.habits)])
        return departure.view_as(self.mean), amounts

    def join(self, departure: Tensor, amounts: Tensor) -> Tensor:
        return torch.cat([departure.flatten(), amounts])

    def change(self, point: Tensor) -> Tensor:
        """The fields less their mean."""
        departure, amounts = self.split(point)
        return departure + amounts @ self.habits

    def transpose(self, change: Tensor) -> Tensor:
        """Of `change`."""
        return self.join(change, self.habits @ change[0])


@dataclass(eq=False)
class FieldProblem:
    """½ Σ_k ‖r_k(Σ_j curves[k, j] field_j)‖² plus the `prior`, where k runs through the frames of the `groups`."""

    groups: Sequence[Group]
    curves: Tensor
    prior: Prior
    diagonal: Tensor = field(init=False)  # of a typical frame's JᵀJ, which `Fields.probe` sets

    def __call__(self, point: Tensor) -> "Fields":
        return Fields(self, point)

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.split([len(group.frames) for group in self.groups])

    def opening_weight(self) -> Tensor:
        """The weight at which the data begin to decide a field: they outweigh it in `OPENING` of its unknowns."""
        strongest = self.diagonal.topk(min(OPENING, len(self.diagonal))).values
        return (len(self.curves) * strongest[-1]).clamp(min=1.0)

    def visibility(self) -> Tensor:
        """How far, from 0 to 1, the data would decide each unknown (rank, size) if JᵀJ were diagonal."""
        curvature = self.curves.square().sum(0)[:, None] * self.diagonal
        return curvature / (curvature + self.prior.weights)


class Fields:
    """A `FieldProblem` at `point`, with its gradient and Gauss–Newton matrix."""

    def __init__(self, problem: FieldProblem, point: Tensor) -> None:
        self.problem, self.point = problem, point
        self.fields = problem.prior.mean + problem.prior.change(point)
        each = zip(problem.groups, problem.split(problem.curves @ self.fields), strict=True)
        self._linearized: list[tuple[Tensor, Callable[[], Linear]]] = [group.linearize(x) for group, x in each]
        squares = torch.cat([residual.square().sum(1) for residual, _ in self._linearized]).tolist()
        self.value = (sum(squares) + float(point.square() @ problem.prior.precision)) / 2

    @cached_property
    def pulls(self) -> Tensor:
        """Each frame's own gradient, (frames, size)."""
        return self._transpose([residual for residual, _ in self._linearized])

    @cached_property
    def gradient(self) -> Tensor:
        return self._gather(self.pulls) + self.problem.prior.precision * self.point

    @cached_property
    def metric(self) -> Tensor:
        prior, exposure = self.problem.prior, self.problem.curves.square().sum(0)[:, None]
        return prior.precision + prior.join(DATA_SHARE * exposure * self.problem.diagonal, 0 * prior.habits[:, 0])

    def hessian(self, direction: Tensor) -> Tensor:
        problem = self.problem
        each = zip(self._linearized, problem.split(problem.curves @ problem.prior.change(direction)), strict=True)
        pulls = self._transpose([jacobian().apply(x[:, None])[:, 0] for (_, jacobian), x in each])
        return self._gather(pulls) + problem.prior.precision * direction

    def probe(self, seed: int, repeats: int = 1) -> Tensor:
        """The frames' gradients (frames, size) for a residual of pure noise. Sets the problem's `diagonal`."""
        squares = []
        for repeat in range(repeats):
            seeds = [hash((seed, repeat, index)) % 2**31 for index in range(len(self._linearized))]
            pulls = self._transpose([random_signs(r, s) for (r, _), s in zip(self._linearized, seeds, strict=True)])
            squares.append(pulls.square().mean(0))
        self.problem.diagonal = torch.stack(squares).mean(0)
        return pulls

    def decided_share(self, noise_pulls: Tensor, recycler: Recycler | None) -> float:
        """γ, the trace of H⁻¹ JᵀJ, over the sum of the `visibility`. `noise_pulls` come from `probe`.

        γ is how many unknowns the data decide. This share hardly depends on the weights, so one solve serves a level.
        """
        pull = self._gather(noise_pulls)
        freedoms = float(pull @ PROBE_SOLVER.solve(self, pull, recycler=recycler).x)
        return min(max(freedoms, 1.0) / max(float(self.problem.visibility().sum()), 1.0), 1.0)

    def _gather(self, pulls: Tensor) -> Tensor:
        """From each frame's gradient to the point's."""
        return self.problem.prior.transpose(self.problem.curves.T @ pulls)

    def _transpose(self, residuals: Sequence[Tensor]) -> Tensor:
        each = zip(self._linearized, residuals, strict=True)
        return torch.cat([jacobian().transpose(residual[:, None])[:, 0] for (_, jacobian), residual in each])
