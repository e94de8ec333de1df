"""Linear maps with their transposes, and the plain way to get one from any differentiable function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from lddmm_torch.optim.cg import KrylovSolutions
from lddmm_torch.optim.quadratic import Request

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Linear:
    """J and Jᵀ of a batch. Both act on (B, S, ...): for each item, a stack of S vectors or arrays.

    `solve(shift, metric, rhs, request)` is a compiled CG on JᵀJ + shift · I, where there is one.
    """

    apply: Function
    transpose: Function
    solve: Callable[[float, Tensor, Tensor, Request], KrylovSolutions] | None = None

    def then(self, outer: "Linear") -> "Linear":
        return Linear(lambda x: outer.apply(self.apply(x)), lambda y: self.transpose(outer.transpose(y)))


def pull_back(
    outputs: Sequence[Tensor],
    sources: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    create_graph: bool = False,
    keep_graph: bool = True,
) -> tuple[Tensor, ...]:
    """A backward pass.

    `torch.autograd.grad` would do, but given cotangents it imports SymPy, which takes longer than a small solve.
    """
    run = torch.autograd.Variable._execution_engine.run_backward
    return run(
        tuple(outputs), tuple(cotangents), keep_graph, create_graph, tuple(sources), False, accumulate_grad=False
    )


def with_transpose(apply: Function, like: Tensor) -> Linear:
    """Complete the linear map `apply`, on stacks of arrays like `like` (B, ...), with its own backward pass."""

    @cache
    def graph(depth: int) -> tuple[list[Any], list[Tensor]]:
        with torch.enable_grad():
            source = like.new_zeros(len(like), depth, *like.shape[1:]).requires_grad_()
            return [get_gradient_edge(apply(source))], [source]  # the graph without the array

    return Linear(apply, lambda cotangents: pull_back(*graph(cotangents.shape[1]), [cotangents])[0])


class Linearization:
    """The value and the Jacobian of any function of several tensors, by plain autograd: J is the backward pass of Jᵀ.

    Unlike `torch.func`, this also takes custom `autograd.Function`s of the older style. Tangents and cotangents are
    stacks, as for `Linear`.
    """

    def __init__(self, function: Callable[..., Tensor], *points: Tensor) -> None:
        with torch.enable_grad():
            self._sources = [point.detach().requires_grad_() for point in points]
            self._output = function(*self._sources)
        if not self._output.requires_grad:
            raise ValueError("The operator is not differentiable: write it in PyTorch, or give it an adjoint method.")
        self.value = self._output.detach()
        self._backward: tuple[tuple[Tensor, ...], list[Tensor]] | None = None

    def apply(self, *tangents: Tensor) -> Tensor:
        try:
            if self._backward is None:
                cotangent = torch.zeros_like(self.value, requires_grad=True)
                self._backward = pull_back([self._output], self._sources, [cotangent], create_graph=True), [cotangent]
            each = zip(*(tangent.unbind(1) for tangent in tangents), strict=True)
            return _stacked([pull_back(*self._backward, layer)[0] for layer in each])
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise ValueError(
                f"The operator's backward pass cannot be differentiated ({error}): "
                "make it so, or give a linear operator an adjoint method."
            ) from error

    def transpose(self, cotangents: Tensor) -> list[Tensor]:
        each = [pull_back([self._output], self._sources, [cotangent]) for cotangent in cotangents.unbind(1)]
        return [_stacked(layers) for layers in zip(*each, strict=True)]


def linearize(function: Function, point: Tensor) -> tuple[Tensor, Linear]:
    """`Linearization` for a function of one tensor."""
    whole = Linearization(function, point)
    return whole.value, Linear(whole.apply, lambda cotangents: whole.transpose(cotangents)[0])


def _stacked(layers: Sequence[Tensor]) -> Tensor:
    return layers[0][:, None] if len(layers) == 1 else torch.stack(list(layers), 1)
