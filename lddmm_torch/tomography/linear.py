"""Make a pair of plain forward and adjoint routines a full citizen of autograd, `torch.func` and `torch.compile`.

The derivative of a linear map is the map, and that of its adjoint is the adjoint, so the pair is closed under
differentiation of any order and in either mode.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lddmm_torch.kernels.choice import engine_for, kernel_mode
from lddmm_torch.tomography.strategy import Builder, Plan

_handles = itertools.count()
_maps: "weakref.WeakValueDictionary[int, LinearMap]" = weakref.WeakValueDictionary()


class LinearMap:
    """A map between arrays of two shapes, with any leading axes. If it is `batched`, the first one counts the items.

    It builds one plan for each dtype, device and choice of kernels.
    """

    def __init__(
        self, build: Builder, domain: tuple[int, ...], codomain: tuple[int, ...], batched: bool = False
    ) -> None:
        self.build, self.domain, self.codomain, self.batched = build, domain, codomain, batched
        self.plans: dict[tuple[torch.dtype, torch.device, str, str], Plan] = {}
        self.handle = next(_handles)  # an operator in a traced graph cannot take a Python object
        _maps[self.handle] = self

    def __call__(self, array: Tensor, adjoint: bool) -> Tensor:
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return self.as_operator(array, adjoint)
        if (
            (array.requires_grad and torch.is_grad_enabled())
            or torch._C._are_functorch_transforms_active()
            or forward_ad._current_level >= 0
        ):
            return _Differentiable.apply(array, self, adjoint)
        return self.evaluate(array, adjoint)

    def evaluate(self, array: Tensor, adjoint: bool) -> Tensor:
        """Go through the dispatcher only for tensors without memory of their own, or if a mode is watching."""
        if (
            type(array) not in (Tensor, torch.nn.Parameter)
            or array.is_meta
            or torch._C._len_torch_dispatch_stack()
            or torch._C._functorch.is_legacy_batchedtensor(array)
        ):
            return self.as_operator(array, adjoint)
        return self.compute(array, adjoint)

    def as_operator(self, array: Tensor, adjoint: bool) -> Tensor:
        return torch.ops.lddmm_torch.project(array, self.handle, adjoint, self.domain if adjoint else self.codomain)

    def plan(self, dtype: torch.dtype, device: torch.device) -> Plan:
        key = dtype, device, kernel_mode(), engine_for(device)
        if key not in self.plans:
            self.plans[key] = self.build(dtype, device)
        return self.plans[key]

    def compute(self, array: Tensor, adjoint: bool) -> Tensor:
        before, after = (self.codomain, self.domain) if adjoint else (self.domain, self.codomain)
        shape, device = (*array.shape[: -len(before)], *after), array.device
        if array.numel() == 0 or array._is_zerotensor():
            return torch.zeros(shape, dtype=array.dtype, device=device)
        if array.dtype not in (torch.float32, torch.float64):
            return self.compute(array.float(), adjoint).to(array.dtype)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            with torch.autocast(device.type, enabled=False):
                return self.compute(array, adjoint)
        plan, stack = self.plan(array.dtype, device), array.resolve_neg().contiguous().view(-1, *before)
        # Autograd forbids in-place changes to a view that a custom function returns; `detach` hides that it is one.
        return (plan.adjoint(stack) if adjoint else plan.forward(stack)).view(shape).detach()


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(array: Tensor, linear: LinearMap, adjoint: bool) -> Tensor:
        return linear.evaluate(array, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.linear, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.linear(gradient, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return ctx.linear(tangent, ctx.adjoint)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], array: Tensor, linear: LinearMap, adjoint: bool) -> tuple[Tensor, int]:
        axis = int(linear.batched)
        return linear(array.movedim(axes[0], axis), adjoint), axis


def _project(array: Tensor, handle: int, adjoint: bool, shape: Sequence[int]) -> Tensor:
    return _maps[handle].compute(array.detach(), adjoint)


def _project_shape(array: Tensor, handle: int, adjoint: bool, shape: Sequence[int]) -> Tensor:
    return array.new_empty((*array.shape[: -len(shape)], *shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    array, ctx.handle, ctx.adjoint, shape = inputs
    ctx.shape = array.shape[-len(shape) :]


def _project_back(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
    return torch.ops.lddmm_torch.project(gradient, ctx.handle, not ctx.adjoint, ctx.shape), None, None, None


_library = torch.library.Library("lddmm_torch", "FRAGMENT")
_library.define("project(Tensor array, int handle, bool adjoint, SymInt[] shape) -> Tensor")
_library.impl("project", _project, "CompositeExplicitAutograd")
_library.impl("project", _project_shape, "Meta")
torch.library.register_autograd("lddmm_torch::project", _project_back, setup_context=_remember, lib=_library)
