"""A warp whose second derivatives are central differences of its first ones, which the kernels supply.

Autograd's own second derivatives run in plain PyTorch, and in 3D take many times as long as a solve.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.optim.linear import pull_back
from lddmm_torch.precision import full_precision

PROBE = 10.0  # pixels, times the cube root of the precision, by which the differences move the image at most


def warp_by_differences(deformation: Deformation, template: Tensor, pde: PDE) -> Tensor:
    """`warp_image` for a batch. Its gradient in the deformation can be differentiated once more, in anything."""
    return _Warp.apply(deformation.velocity, deformation.affine, template, (deformation, pde))


def _warped(settings: tuple[Deformation, PDE], velocity: Tensor, affine: Tensor, template: Tensor) -> Tensor:
    return replace(settings[0], velocity=velocity, affine=affine).warp_image(template, pde=settings[1])


def _pulled(settings: tuple[Deformation, PDE], pulls: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    """The gradients of ⟨pulls, image⟩ in the `pulls` and in the `inputs` of `_warped`."""
    with torch.enable_grad(), full_precision(pulls.device):
        sources = [each.detach().requires_grad_() for each in inputs]
        image = _warped(settings, *sources)
    return image.detach(), *pull_back([image], sources, [pulls.detach()])


class _Warp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, velocity: Tensor, affine: Tensor, template: Tensor, settings: Any) -> Tensor:
        ctx.save_for_backward(velocity, affine, template)
        ctx.settings = settings
        return _warped(settings, velocity, affine, template)

    @staticmethod
    def backward(ctx: Any, pulls: Tensor) -> tuple[Tensor | None, ...]:
        return *_Gradients.apply(ctx.settings, pulls, *ctx.saved_tensors), None


class _Gradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: Any, *arguments: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*arguments)
        ctx.settings = settings
        gradients = _pulled(settings, *arguments)[1:]
        ctx.mark_non_differentiable(gradients[-1])
        return gradients

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_velocity: Tensor, by_affine: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        (pulls, velocity, affine, template), floats = ctx.saved_tensors, torch.finfo(by_affine.dtype)
        sizes = by_velocity.flatten(1).abs().amax(1) + by_affine.flatten(1).abs().amax(1) + floats.tiny**0.5
        steps = PROBE * floats.eps ** (1 / 3) / max(template.shape[2:]) / sizes
        dv, da = (change * _per_item(steps, change) for change in (by_velocity, by_affine))
        ahead, behind = (_pulled(ctx.settings, pulls, velocity + s * dv, affine + s * da, template) for s in (1, -1))
        return None, *((one - other) / _per_item(2 * steps, one) for one, other in zip(ahead, behind, strict=True))


def _per_item(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers.view(-1, *[1] * (like.ndim - 1))
