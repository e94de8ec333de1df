"""The projector as a differentiable function of its views' vectors."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.tensors import at_least_single, to_tensor
from lddmm_torch.tomography.linear import LinearMap
from lddmm_torch.tomography.rays import Rays
from lddmm_torch.tomography.sensitivity import Sensitivity
from lddmm_torch.tomography.shapes import check_items

Nominal = Any  # a `Projector`, which imports this module


def product_along(projector: Nominal, array: Tensor, vectors: Any, adjoint: bool) -> Tensor:
    """A product of `projector` with `vectors` in place of its geometry's."""
    before, after = (projector.image_shape, projector.sinogram_shape)[:: -1 if adjoint else 1]
    stack, vectors = _by_items(projector, at_least_single(array), len(before), to_tensor(vectors))
    result = _Product.apply(stack, vectors, _Views(projector), adjoint)
    return result.reshape(*array.shape[: -len(before)], *after).to(array.dtype)


def _by_items(projector: Nominal, array: Tensor, ndim: int, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The array as (items, count, ...) and the vectors as (items, views, k). Shared views make one item."""
    wanted = projector.sinogram_shape[0], ndim * (ndim + 1)
    if vectors.shape[-2:] != wanted or vectors.ndim > 3 or not vectors.is_floating_point():
        raise ValueError(
            f"vectors must be floating-point numbers of shape ([items,] {wanted[0]}, {wanted[1]}), as "
            f"corrected_vectors gives them, not {vectors.dtype} of shape {tuple(vectors.shape)}"
        )
    check_items(array.shape, ndim, len(vectors) if vectors.ndim == 3 else None)
    vectors = vectors.reshape(-1, *wanted)
    return array.reshape(len(vectors), array.shape[:-ndim].numel() // len(vectors), *array.shape[-ndim:]), vectors


class _Views:
    """The projector at one value of the vectors, for a product and all its derivatives.

    It is given the value late, because under `torch.func` the numbers show only in the innermost `forward`.
    """

    def __init__(self, projector: Nominal) -> None:
        self.nominal = projector
        self.moved: Nominal = None

    def at(self, vectors: Tensor) -> "_Views":
        if self.moved is None:
            self.moved = self.nominal._with_vectors(vectors)
        return self

    @cached_property
    def rays(self) -> Rays:
        assert self.moved is not None
        return self.moved._rays()

    @cached_property
    def linear(self) -> LinearMap:
        assert self.moved is not None
        return self.moved._linear_map(reused=False)


class _Product(torch.autograd.Function):
    """Bilinear in the image and a sinogram that it is paired with, so both directions share one `Sensitivity`."""

    @staticmethod
    def forward(stack: Tensor, vectors: Tensor, views: _Views, adjoint: bool) -> Tensor:
        return views.at(vectors).linear.evaluate(stack, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        stack, vectors, ctx.views, ctx.adjoint = inputs
        ctx.save_for_backward(stack, vectors)
        ctx.save_for_forward(stack, vectors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, Tensor | None, None, None]:
        stack, vectors = ctx.saved_tensors
        by_stack = by_vectors = None
        if gradient is not None and ctx.needs_input_grad[0]:
            by_stack = _Product.apply(gradient, vectors, ctx.views, not ctx.adjoint)
        if gradient is not None and ctx.needs_input_grad[1]:
            images, sinograms = (gradient, stack) if ctx.adjoint else (stack, gradient)
            by_vectors = Sensitivity(images, vectors, ctx.views.rays).transpose(sinograms).to(vectors)
        return by_stack, by_vectors, None, None

    @staticmethod
    def jvp(ctx: Any, of_stack: Tensor | None, of_vectors: Tensor | None, *_: None) -> Tensor:
        stack, vectors = ctx.saved_tensors
        rays = ctx.views.rays
        terms = [] if of_stack is None else [_Product.apply(of_stack, vectors, ctx.views, ctx.adjoint)]
        if of_vectors is not None:

            def change(images: Tensor) -> Tensor:
                return Sensitivity(images, vectors, rays).apply(of_vectors)

            if ctx.adjoint:
                terms += torch.func.vjp(change, stack.new_zeros(*stack.shape[:2], *rays.image_shape))[1](stack)
            else:
                terms.append(change(stack))
        return sum(terms[1:], terms[0])

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], stack: Tensor, vectors: Tensor, views: _Views, adjoint: bool
    ) -> tuple[Tensor, int]:
        if axes[1] is None:
            result = _Product.apply(stack.movedim(axes[0], 1).flatten(1, 2), vectors, views, adjoint)
            return result.unflatten(1, (info.batch_size, -1)), 1
        stack = stack.expand(info.batch_size, *stack.shape) if axes[0] is None else stack.movedim(axes[0], 0)
        result = _Product.apply(stack.flatten(0, 1), vectors.movedim(axes[1], 0).flatten(0, 1), views, adjoint)
        return result.unflatten(0, (info.batch_size, -1)), 0
