"""Linear maps with their transposes, and the plain way to get one from any differentiable function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from lddmm_torch.optim.cg import KrylovSolution
from lddmm_torch.optim.gauss_newton import Request

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Linear:
    """J and Jᵀ. Both act on a stack of vectors or arrays, along the first axis.

    `solve(shift, rhs, request)` is a compiled CG on JᵀJ + shift · I, where there is one.
    """

    apply: Function
    transpose: Function
    solve: Callable[[float, Tensor, Request], KrylovSolution] | None = None

    def then(self, outer: "Linear") -> "Linear":
        return Linear(lambda x: outer.apply(self.apply(x)), lambda y: self.transpose(outer.transpose(y)))


def pull_back(output: Tensor, source: Tensor, cotangent: Tensor) -> Tensor:
    """A backward pass that keeps its graph.

    It goes through a scalar, because `grad_outputs` makes PyTorch import SymPy, which takes longer than a small solve.
    """
    with torch.enable_grad():
        return torch.autograd.grad(output.reshape(-1) @ cotangent.reshape(-1), source, retain_graph=True)[0]


def with_transpose(apply: Function, like: Tensor) -> Linear:
    """Complete the linear map `apply`, on stacks of arrays like `like`, with its own backward pass."""
    graphs: dict[int, tuple[Tensor, Tensor]] = {}

    def transpose(cotangents: Tensor) -> Tensor:
        if len(cotangents) not in graphs:
            with torch.enable_grad():
                source = like.new_zeros(len(cotangents), *like.shape).requires_grad_()
                graphs[len(cotangents)] = apply(source), source
        return pull_back(*graphs[len(cotangents)], cotangents)

    return Linear(apply, transpose)


def linearize(function: Function, point: Tensor) -> tuple[Tensor, Linear]:
    """The value and the Jacobian of any function, by plain autograd: J is the backward pass of Jᵀ.

    Unlike `torch.func`, this also takes custom `autograd.Function`s of the older style.
    """
    with torch.enable_grad():
        source = point.detach().requires_grad_()
        value = function(source)
    if not value.requires_grad:
        raise ValueError("The operator is not differentiable: write it in PyTorch, or give it an adjoint method.")

    @cache
    def backward_graph() -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            cotangent = torch.zeros_like(value, requires_grad=True)
            return torch.autograd.grad((value * cotangent).sum(), source, create_graph=True)[0], cotangent

    def apply(tangent: Tensor) -> Tensor:
        try:
            return pull_back(*backward_graph(), tangent)
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise ValueError(
                f"The operator's backward pass cannot be differentiated ({error}): "
                "make it so, or give a linear operator an adjoint method."
            ) from error

    return value.detach(), Linear(_each(apply), _each(lambda cotangent: pull_back(value, source, cotangent)))


def _each(function: Function) -> Function:
    return lambda stack: torch.stack([function(item) for item in stack])
