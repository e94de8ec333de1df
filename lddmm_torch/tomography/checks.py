"""Tests for a forward operator of your own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tensors import at_least_single
from lddmm_torch.tomography.arguments import Array

_TRIALS = 6  # one random product can be near zero by chance, but hardly all of these


def _noise_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(tensor.shape, generator=generator, dtype=torch.float32, device="cpu").to(tensor)


def _on_host(tensor: Tensor) -> Array:
    """Sums need float64, which some devices lack."""
    return at_least_single(tensor.detach()).cpu().numpy().astype(np.float64)


def _dot(first: Tensor, second: Tensor) -> float:
    return float(np.vdot(_on_host(first), _on_host(second)))


def _relative(pairs: list[tuple[float, float]]) -> float:
    """How much the two numbers of the trials differ, beside the larger of their typical sizes."""
    first, second = np.transpose(pairs)
    error = np.linalg.norm(first - second)
    return 0.0 if error == 0 else float(error / max(np.linalg.norm(first), np.linalg.norm(second)))


def _require_float(image: Tensor) -> None:
    if not isinstance(image, Tensor) or not image.is_floating_point():
        raise ValueError("the image must be a floating-point tensor; convert it with torch.as_tensor(image).float()")


@torch.no_grad()
def check_adjoint(operator: Any, image_like: Tensor) -> float:
    """The relative difference between <K x, y> and <x, Kᵀ y>, for seeded random x and y.

    `image_like` gives the shape, dtype and device of x. An exact `operator.adjoint` gives rounding error, about
    1e-15 in float64 and 1e-6 in float32. One that is twice too large gives 0.5.
    """
    _require_float(image_like)
    if not hasattr(operator, "adjoint"):
        raise ValueError(f"{type(operator).__name__} has no adjoint method; use check_derivative for such an operator")
    generator = torch.Generator().manual_seed(0)
    pairs = []
    for _ in range(_TRIALS):
        image = _noise_like(image_like, generator)
        projected = operator(image)
        data = _noise_like(projected, generator)
        back = operator.adjoint(data)
        if back.shape != image.shape:
            raise ValueError(f"the adjoint returns shape {tuple(back.shape)}; it must return {tuple(image.shape)}")
        pairs.append((_dot(projected, data), _dot(back, image)))
    return _relative(pairs)


def check_derivative(operator: Callable[[Tensor], Tensor], image: Tensor) -> float:
    """The relative difference between autograd and central differences of `operator` at `image`.

    It uses seeded random directions. A correct derivative of a smooth operator gives about 1e-10 in float64
    and 1e-4 in float32.
    """
    _require_float(image)
    generator = torch.Generator().manual_seed(0)
    pairs = []
    with torch.inference_mode(False), torch.enable_grad():
        point = image.detach().clone().requires_grad_()
        step = torch.finfo(image.dtype).eps ** (1 / 3) * (float(point.detach().square().mean().sqrt()) or 1.0)
        output = operator(point)
        if not output.requires_grad:
            raise ValueError("the operator's output has no gradient; compute it with torch operations, without detach")
        for _ in range(_TRIALS):
            direction, weights = _noise_like(point, generator), _noise_like(output, generator)
            (gradient,) = torch.autograd.grad(output, point, weights, retain_graph=True, materialize_grads=True)
            with torch.no_grad():
                change = (operator(point + step * direction) - operator(point - step * direction)) / (2 * step)
            pairs.append((_dot(change, weights), _dot(gradient, direction)))
    return _relative(pairs)
