"""What the solver needs to know of an objective near a point, and the linear solves with its matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.optim.cg import KrylovSolutions, Limits, conjugate_gradient
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.tensors import from_host


@dataclass(frozen=True)
class Request:
    """Solve (H + damping · metric) x = rhs, with each item's own damping and limits."""

    limits: Sequence[Limits]
    damping: Sequence[float] = ()
    recycler: Recycler | None = None
    adds: bool = True  # whether the recycler learns from this solve


class Quadratics(Protocol):
    """A batch of objectives near `point` (B, n): values, gradients, and positive definite stand-ins for Hessians."""

    @property
    def point(self) -> Tensor: ...

    @property
    def values(self) -> list[float]: ...

    @property
    def gradient(self) -> Tensor: ...

    @property
    def metric(self) -> Tensor:
        """A positive diagonal (B, n), which preconditions CG and measures the steps for damping."""

    def hessian(self, direction: Tensor) -> Tensor: ...

    def own_solution(self, rhs: Tensor, request: Request) -> KrylovSolutions | None:
        """The same as CG over `hessian`, if there is a faster way to it."""


def solve_linear(quadratics: Quadratics, rhs: Tensor, request: Request) -> KrylovSolutions:
    if found := quadratics.own_solution(rhs, request):
        return found
    hessian, diagonal, recycler = quadratics.hessian, quadratics.metric, request.recycler
    if any(request.damping):
        shift = from_host(request.damping, rhs)[:, None] * diagonal
        diagonal = diagonal + shift

        def hessian(direction: Tensor) -> Tensor:
            return torch.addcmul(quadratics.hessian(direction), shift, direction)

    precondition = recycler.preconditioner(diagonal) if recycler else lambda r: r / diagonal
    return conjugate_gradient(
        hessian, rhs, precondition, request.limits, recycler.add if recycler and request.adds else None
    )
