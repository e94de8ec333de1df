"""Tests for a forward operator of your own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_TRIALS = 3


def _noise_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(tensor.shape, generator=generator, dtype=torch.float64, device="cpu").to(tensor)


def _relative(errors: list[Tensor], scales: list[Tensor]) -> float:
    error, scale = torch.stack(errors).norm(), torch.stack(scales).norm()
    return 0.0 if error == 0 else float(error / scale)


def _require_float(image: Tensor) -> None:
    if not isinstance(image, Tensor) or not image.is_floating_point():
        raise ValueError("the image must be a floating-point tensor; convert it with torch.as_tensor(image).double()")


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
    errors, scales = [], []
    for _ in range(_TRIALS):
        image = _noise_like(image_like, generator)
        projected = operator(image)
        data = _noise_like(projected, generator)
        back = operator.adjoint(data)
        if back.shape != image.shape:
            raise ValueError(f"the adjoint returns shape {tuple(back.shape)}; it must return {tuple(image.shape)}")
        errors.append((projected.double() * data).sum() - (back.double() * image).sum())
        # These norms are the typical sizes of the two products. The products themselves can be near zero by chance.
        scales.append(torch.maximum(projected.double().norm(), back.double().norm()))
    return _relative(errors, scales)


def check_derivative(operator: Callable[[Tensor], Tensor], image: Tensor) -> float:
    """The relative difference between autograd and central differences of `operator` at `image`.

    It uses seeded random directions. A correct derivative of a smooth operator gives about 1e-10 in float64
    and 1e-4 in float32.
    """
    _require_float(image)
    generator = torch.Generator().manual_seed(0)
    errors, scales = [], []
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
                change = (operator(point + step * direction) - operator(point - step * direction)).double() / (2 * step)
            errors.append((change * weights).sum() - (gradient.double() * direction).sum())
            scales.append(torch.maximum(change.norm(), gradient.double().norm()))
    return _relative(errors, scales)
