"""Linear maps with their transposes, and the plain way to get one from any differentiable function."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Linear:
    """J and Jᵀ. Both act on a stack of vectors or arrays, along the first axis."""

    apply: Function
    transpose: Function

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
    """The value and the Jacobian of any function, by `torch.func`.

    J is the backward pass of Jᵀ, or forward mode where the function has no second backward.
    """
    value, backward, *_ = torch.func.vjp(function, point)

    def transpose(cotangent: Tensor) -> Tensor:
        return backward(cotangent)[0]

    twice: list[Function] = []

    def apply(tangent: Tensor) -> Tensor:
        if not twice:
            second = torch.func.vjp(transpose, torch.zeros_like(value))[1]
            twice.append(lambda t: second(t)[0])
        return twice[0](tangent)

    return value, Linear(_each(apply), _each(transpose))


def _each(function: Function) -> Function:
    return lambda stack: torch.stack([function(item) for item in stack])
