"""The flow, and reading and spreading B-splines, by the kernels and under autograd.

A kernel gives the value and the first derivative in reverse mode. For anything beyond that, such as forward mode,
`vmap`, a second derivative or a trace, the same formula runs in plain PyTorch.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lddmm_torch.kernels import points as compiled
from lddmm_torch.kernels.choice import Trial, uses_triton
from lddmm_torch.kernels.course import Course
from lddmm_torch.kernels.library import library_for
from lddmm_torch.optim.linear import pull_back
from lddmm_torch.precision import full_precision

Kernels = Any  # `kernels.points` or `kernels.gpu`, which have the same functions
Formula = Callable[[Tensor, Tensor], Tensor]  # of an array and points
Gradients = tuple[Tensor | None, Tensor | None]


class Fused(NamedTuple):
    """A formula by the kernels, and `backward(array, points, gradient, which gradients are needed)`."""

    forward: Formula
    backward: Callable[[Tensor, Tensor, Tensor, Sequence[bool]], Gradients]


def kernels_for(array: Tensor, points: Tensor, trial: Trial, *settings: Hashable) -> Kernels | None:
    """The kernels for the work that `trial` tries, if there are any and they may take these tensors."""
    if not _are_bare(array, points) or not (array.numel() and points.numel()):
        return None
    if (array.device, array.dtype, len(array)) != (points.device, points.dtype, len(points)):
        return None
    if library_for(array.detach()) is not None:
        return compiled
    if uses_triton(trial, array.dtype, array.device, *settings):
        return triton_kernels()
    return None


def triton_kernels() -> Kernels:
    from lddmm_torch.kernels import gpu

    return gpu


def fused_flow(kernels: Kernels, course: Course) -> Fused:
    return Fused(
        partial(kernels.follow, course=course),
        lambda fields, points, pulls, _: kernels.pull_flow(fields, points, course, pulls),
    )


def fused_read(kernels: Kernels, degree: int) -> Fused:
    def backward(coefficients: Tensor, points: Tensor, pulls: Tensor, needs: Sequence[bool]) -> Gradients:
        return (
            kernels.spread(pulls, points, coefficients.shape[2:], degree) if needs[0] else None,
            kernels.pull_spline(coefficients, points, pulls, degree) if needs[1] else None,
        )

    return Fused(partial(kernels.read, degree=degree), backward)


def fused_spread(kernels: Kernels, shape: Sequence[int], degree: int) -> Fused:
    def backward(masses: Tensor, points: Tensor, pulls: Tensor, needs: Sequence[bool]) -> Gradients:
        return (
            kernels.read(pulls, points, degree) if needs[0] else None,
            kernels.pull_spline(pulls, points, masses, degree) if needs[1] else None,
        )

    return Fused(partial(kernels.spread, shape=shape, degree=degree), backward)


def evaluate(fused: Fused, plain: Formula, array: Tensor, points: Tensor) -> Tensor:
    return _Differentiable.apply(array, points, fused, plain)


def compared(fused: Fused, plain: Formula, array: Tensor, points: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The value and both gradients, each by the kernels and in plain PyTorch."""
    inputs = array.requires_grad_(), points.requires_grad_()
    values = evaluate(fused, plain, *inputs), plain(*inputs)
    gradients = [torch.autograd.grad(value.square().sum(), inputs) for value in values]
    return [values, *zip(*gradients, strict=True)]


def _are_bare(*tensors: Tensor) -> bool:
    """Whether these are numbers in memory, and nothing but reverse-mode autograd has to see what is done to them."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
        or any(
            type(tensor) not in (Tensor, torch.nn.Parameter)
            or torch._C._functorch.is_legacy_batchedtensor(tensor)
            or tensor._is_zerotensor()
            or tensor.is_neg()
            for tensor in tensors
        )
    )


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, array: Tensor, points: Tensor, fused: Fused, plain: Formula) -> Tensor:
        ctx.save_for_backward(array, points)
        ctx.fused, ctx.plain = fused, plain
        # Autograd forbids in-place changes to a view that a custom function returns; `detach` hides that it is one.
        return fused.forward(array, points).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        needs, again = ctx.needs_input_grad[:2], torch.is_grad_enabled()
        if not again and _are_bare(gradient):
            return *ctx.fused.backward(*ctx.saved_tensors, gradient, needs), None, None
        with torch.enable_grad(), full_precision(gradient.device):
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]  # one may be a function of the other
            wanted = [tensor for tensor, need in zip(inputs, needs, strict=True) if need]
            found = iter(pull_back([ctx.plain(*inputs)], wanted, [gradient], again))
        return *(next(found) if need else None for need in needs), None, None
