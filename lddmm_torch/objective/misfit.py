"""The residual as a function of the image: operator, weights on the measurements, and distance."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lddmm_torch.objective.distances import Distance, ScaledDifference
from lddmm_torch.objective.linear import Linear, linearize
from lddmm_torch.tomography import Identity, Projector

DATA_FACTOR = 1e6  # the objective is 1e6 D + weight R, so weights are those of the paper
RESIDUAL_FACTOR = math.sqrt(2 * DATA_FACTOR)

Operator = Callable[[Tensor], Tensor]


def measure(operator: Operator, images: Tensor, ndim: int, adjoint: bool = False) -> Tensor:
    """Apply `operator`, or its adjoint, to the last `ndim` axes. A user's operator gets one array at a time."""
    function = operator.adjoint if adjoint else operator  # type: ignore[attr-defined]
    if isinstance(operator, Projector | Identity):
        return function(images)
    each = [function(image) for image in images.flatten(0, -ndim - 1)]
    return torch.stack(each).unflatten(0, images.shape[:-ndim])


class Misfit:
    """r(f), for an image f (C, *shape) and `data` (C, ...), such that ½ ‖r‖² = 1e6 D(√w K f, √w g)."""

    def __init__(self, operator: Operator, data: Tensor, weights: Tensor | None, distance: Distance) -> None:
        self.operator, self.distance, self.weights = operator, distance, weights
        self.root = data.new_ones(()) if weights is None else weights.sqrt()
        self.data = data * self.root
        # Whatever the unit of the data, its squares must stay within single precision.
        largest = self.data.detach().abs().max()
        self.to_unit = self.root / (largest * (self.data / largest).norm())
        self.unit_data = data * self.to_unit

    def __call__(self, image: Tensor) -> Tensor:
        """The residual, flat."""
        return self.compare(self.predict(image))

    def predict(self, image: Tensor) -> Tensor:
        return measure(self.operator, image, image.ndim - 1)

    def compare(self, prediction: Tensor) -> Tensor:
        if isinstance(self.distance, ScaledDifference):
            return RESIDUAL_FACTOR * self.distance.residual(prediction * self.to_unit, self.unit_data).flatten()
        return RESIDUAL_FACTOR * self.distance.residual(prediction * self.root, self.data).flatten()

    def intensity_scale(self, prediction: Tensor) -> Tensor:
        if isinstance(self.distance, ScaledDifference):
            return self.distance.intensity_scale(prediction * self.to_unit, self.unit_data)
        return prediction.new_ones(())

    def linearize(self, image: Tensor) -> tuple[Tensor, Linear]:
        """The residual and its Jacobian."""
        if not (hasattr(self.operator, "adjoint") and isinstance(self.distance, ScaledDifference)):
            return linearize(self, image)
        prediction = self.predict(image)
        with torch.enable_grad():
            scale = self.intensity_scale(prediction.requires_grad_())
            slope = torch.autograd.grad(scale, prediction)[0] if scale.requires_grad else torch.zeros_like(prediction)
        # r = s(x) x - g, so its Jacobian is a diagonal plus one outer product.
        factor = (RESIDUAL_FACTOR * self.to_unit).expand_as(prediction).flatten()
        diagonal, left, right = factor * scale.detach(), factor * prediction.detach().flatten(), slope.flatten()
        shape = prediction.shape

        def apply(images: Tensor) -> Tensor:
            changes = measure(self.operator, images, image.ndim - 1).flatten(1)
            return torch.addr(changes * diagonal, changes @ right, left)

        def transpose(residuals: Tensor) -> Tensor:
            weighted = torch.addr(residuals * diagonal, residuals @ left, right).view(-1, *shape)
            return measure(self.operator, weighted, len(shape) - 1, adjoint=True)

        return left * scale.detach() - RESIDUAL_FACTOR * self.unit_data.flatten(), Linear(apply, transpose)
