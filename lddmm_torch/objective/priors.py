"""The terms of the objective that do not involve the data: a prior for each block of unknowns."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.objective.unknowns import Unknowns
from lddmm_torch.tensors import from_host, inner

# A quadratic ½ pᵀ A p: a function (total, p) that adds A p to `total` in place, and a diagonal to precondition with.
Majorant = tuple[Callable[[Tensor, Tensor], Tensor], Tensor]


class Prior(Protocol):
    """A function of a block's values (B, n), with a quadratic that touches it there and lies above it elsewhere."""

    def value(self, x: Tensor) -> Tensor:
        """(B, 1)."""

    def majorize(self, x: Tensor) -> Majorant:
        """A x is the gradient."""


class Gaussian:
    """½ precision ‖x‖², with each item's own precision."""

    def __init__(self, precisions: Sequence[float], like: Tensor) -> None:
        self.precisions = precisions
        self.column = from_host(precisions, like)[:, None]
        self._halves = self.column / 2

    def value(self, x: Tensor) -> Tensor:
        return inner(x, x) * self._halves

    def majorize(self, x: Tensor) -> Majorant:
        return lambda total, direction: total.addcmul_(self.column, direction), self.column.expand_as(x)


class Correlated:
    """½ xᵀ A x, for a small block with each item's own matrix A (B, n, n)."""

    def __init__(self, matrices: Tensor) -> None:
        self.matrices = matrices

    def value(self, x: Tensor) -> Tensor:
        return inner(x, torch.bmm(x[:, None], self.matrices)[:, 0]) / 2

    def majorize(self, x: Tensor) -> Majorant:
        return self._add_product, self.matrices.diagonal(dim1=1, dim2=2)

    def _add_product(self, total: Tensor, direction: Tensor) -> Tensor:
        return total[:, None].baddbmm_(direction[:, None], self.matrices)[:, 0]


class Penalty:
    """The sum of the blocks' priors, as a prior on all of x. Neighbours that share one prior are treated as one."""

    def __init__(self, unknowns: Unknowns, priors: Mapping[str, Prior]) -> None:
        runs = [(prior, list(names)) for prior, names in itertools.groupby(unknowns.sizes, priors.__getitem__)]
        self.priors = [prior for prior, _ in runs]
        self.sizes = [sum(unknowns.sizes[name] for name in names) for _, names in runs]

    @property
    def uniform(self) -> Sequence[float] | None:
        """Each item's precision, if the penalty is ½ precision ‖x‖²."""
        first, *others = self.priors
        return first.precisions if isinstance(first, Gaussian) and not others else None

    def value(self, x: Tensor) -> Tensor:
        if len(self.priors) == 1:
            return self.priors[0].value(x)
        first, *others = (prior.value(part) for prior, part in zip(self.priors, x.split(self.sizes, 1), strict=True))
        return sum(others, first)

    def majorize(self, x: Tensor) -> Majorant:
        if len(self.priors) == 1:
            return self.priors[0].majorize(x)
        majorants = [prior.majorize(part) for prior, part in zip(self.priors, x.split(self.sizes, 1), strict=True)]

        def add_product(total: Tensor, direction: Tensor) -> Tensor:
            for (add, _), *parts in zip(
                majorants, total.split(self.sizes, 1), direction.split(self.sizes, 1), strict=True
            ):
                add(*parts)
            return total

        return add_product, torch.cat([diagonal for _, diagonal in majorants], 1)


class Coupled(Penalty):
    """The blocks' priors, plus a `joint` one on all of x."""

    def __init__(self, unknowns: Unknowns, priors: Mapping[str, Prior], joint: Prior) -> None:
        super().__init__(unknowns, priors)
        self.joint = joint

    @property
    def uniform(self) -> None:
        return None

    def value(self, x: Tensor) -> Tensor:
        return super().value(x) + self.joint.value(x)

    def majorize(self, x: Tensor) -> Majorant:
        (add, diagonal), (add_joint, joint_diagonal) = super().majorize(x), self.joint.majorize(x)
        return lambda total, direction: add_joint(add(total, direction), direction), diagonal + joint_diagonal
