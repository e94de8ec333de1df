"""One level's objective: ½ ‖r(x)‖² plus a penalty on x."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective.compiled import CompiledFunction, compiled_residual
from lddmm_torch.objective.linear import Linear, linearize
from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.penalty import Penalty, Smoothness
from lddmm_torch.objective.unknowns import Unknowns
from lddmm_torch.objective.warp import Warp, fast_warp
from lddmm_torch.optim.cg import KrylovSolution
from lddmm_torch.optim.gauss_newton import Request
from lddmm_torch.tensors import random_signs

# Few views leave most directions to the penalty alone, and the data term's whole diagonal would slow CG in those.
# This share of it halves the CG steps.
DATA_SHARE, PROBES = 0.05, 8
STACK_PIXELS = 2**19  # the most pixels in one stack of products


@dataclass(frozen=True, eq=False)
class Iterate:
    """The objective at `point`, with its gradient and Gauss–Newton matrix."""

    point: Tensor
    residual: Tensor
    jacobian: Callable[[], Linear]  # built on first use, which a rejected trial never reaches
    penalty: Penalty
    problem: "Problem"

    @cached_property
    def squared_residual(self) -> float:
        wide = self.residual.double()
        return float(wide @ wide)

    @cached_property
    def value(self) -> float:
        return self.squared_residual / 2 + float(self.penalty.value(self.point))

    @cached_property
    def gradient(self) -> Tensor:
        return self.jacobian().transpose(self.residual[None])[0] + self._majorant[0](self.point)

    @cached_property
    def metric(self) -> Tensor:
        return (DATA_SHARE * self.problem.data_diagonal(self)).add_(self._majorant[1])

    def hessian(self, direction: Tensor) -> Tensor:
        jacobian = self.jacobian()
        return jacobian.transpose(jacobian.apply(direction[None]))[0] + self._majorant[0](direction)

    def own_solution(self, rhs: Tensor, request: Request) -> KrylovSolution | None:
        solve = self.jacobian().solve
        return solve(self.penalty.weight, rhs, request) if solve and type(self.penalty) is Smoothness else None

    @cached_property
    def _majorant(self) -> tuple[Callable[[Tensor], Tensor], Tensor | float]:
        return self.penalty.majorize(self.point)


class Problem:
    """The chain from the unknowns to the residual, for a template (C, *shape).

    With a `contrast`, x ends with a source in that unit, which is added to the deformed template.
    `plain` linearises the whole chain by plain autograd, as a PDE of the user's does anyway.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        template: Tensor,
        pde: PDE,
        misfit: Misfit,
        contrast: Tensor | None = None,
        plain: bool = False,
    ) -> None:
        self.unknowns, self.template, self.pde, self.misfit, self.contrast = unknowns, template, pde, misfit, contrast
        self._plain = plain
        self._diagonal: Tensor | None = None

    def source(self, x: Tensor) -> Tensor | None:
        """z (..., C, *shape) of x (..., size)."""
        if self.contrast is None:
            return None
        return self.contrast * x[..., self.unknowns.size :].unflatten(-1, self.template.shape)

    def image(self, x: Tensor) -> Tensor:
        """f(v) + z by the public modules, differentiable in everything and to any order."""
        return self._add_source(self.unknowns.deformation(x).warp_image(self.template, pde=self.pde), x)

    def warped(self, x: Tensor) -> Tensor:
        """f(v) alone, for x (size,) and with no gradient, by the fastest way."""
        if isinstance(self._warp, CompiledFunction):
            return self._warp.linearize(x)[0]
        return self.unknowns.deformation(x).warp_image(self.template, pde=self.pde)

    def residual(self, x: Tensor) -> Tensor:
        return self.misfit(self.image(x))

    def evaluate(self, x: Tensor, penalty: Penalty) -> Iterate:
        if self._warp is None:
            residual, whole = linearize(self.residual, x)
            return Iterate(x, residual, lambda: whole, penalty, self)
        if self._compiled is not None:
            return Iterate(x, *self._compiled.linearize(x), penalty, self)
        image, image_jacobian = self._warp.linearize(x[: self.unknowns.size])
        residual, misfit_jacobian = self.misfit.linearize(self._add_source(image, x))
        return Iterate(
            x, residual, cache(lambda: self._with_source(image_jacobian()).then(misfit_jacobian)), penalty, self
        )

    def inherit(self, coarser: "Problem") -> bool:
        """Take over the diagonal from the level before, if that has the same unknowns. Tells whether it has."""
        same = self.unknowns.shape == coarser.unknowns.shape
        if same:
            self._diagonal = coarser._diagonal
        return same

    def data_diagonal(self, iterate: Iterate) -> Tensor:
        """The diagonal of JᵀJ for the deformation, from random probes at the first iterate that asks."""
        if self._diagonal is None:
            probes = random_signs(iterate.residual.expand(PROBES, -1), -1)
            stacks = probes.split(max(1, STACK_PIXELS // self.template.numel()))
            self._diagonal = torch.cat([iterate.jacobian().transpose(some) for some in stacks]).square().mean(0)
            self._diagonal[self.unknowns.size :] = 0
        return self._diagonal

    @cached_property
    def _warp(self) -> Warp | None:
        return None if self._plain else fast_warp(self.unknowns, self.pde, self.template)

    @cached_property
    def _compiled(self) -> Warp | None:
        return compiled_residual(self._warp, self.misfit) if self.contrast is None else None

    def _with_source(self, moved: Linear) -> Linear:
        contrast, size = self.contrast, self.unknowns.size
        if contrast is None:
            return moved
        return Linear(
            lambda steps: self._add_source(moved.apply(steps[:, :size]), steps),
            lambda images: torch.cat([moved.transpose(images), (contrast * images).flatten(1)], 1),
        )

    def _add_source(self, image: Tensor, x: Tensor) -> Tensor:
        source = self.source(x)
        return image if source is None else image + source
