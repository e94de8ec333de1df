"""The residual as a function of the projections: weights on the measurements, noise model and distance."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from lddmm_torch.objective.distances import NCC, SSD, Distance, ScaledDifference, best_factors
from lddmm_torch.objective.linear import Linear, linearize, pull_back
from lddmm_torch.objective.noise import Whitening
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
    """r (B, M), for images f (B, C, *shape) and `data` (B, C, ...), such that ½ ‖r‖² = 1e6 D(W √w K f, W √w g).

    W is the `whitening`, if there is one. D stays relative to the data as they are without it.
    """

    def __init__(self, operator: Operator, data: Tensor, weights: Tensor | None, distance: Distance) -> None:
        self.operator, self.distance, self.weights, self.data = operator, distance, weights, data
        self.whitening: Whitening | None = None
        per_item = (len(data), *[1] * (data.ndim - 1))
        self.root = data.new_ones(per_item) if weights is None else weights.sqrt()
        # Whatever the unit of the data, its squares must stay within single precision.
        weighted = (data * self.root).flatten(1)
        largest = weighted.detach().abs().amax(1, keepdim=True)
        self.unit = (largest * (weighted / largest).norm(dim=1, keepdim=True)).reciprocal().view(per_item)
        self.to_unit = self.root * self.unit
        self.unit_data = data * self.to_unit
        self._target = self.unit_data.flatten(1)

    def whitened(self, whitening: Whitening | None) -> "Misfit":
        """The same under another noise model. A distance of the user's has none."""
        changed = copy.copy(self)
        changed.whitening = whitening
        changed._target = changed._whiten(self.unit_data).flatten(1)
        return changed

    def __call__(self, image: Tensor) -> Tensor:
        return self.compare(self.predict(image))

    def predict(self, image: Tensor) -> Tensor:
        return measure(self.operator, image, image.ndim - 2)

    def standardize(self, predictions: Tensor) -> Tensor:
        """Weight and whiten stacks of predictions (B, S, C, ...), which gives (B, S, M)."""
        return self._whiten(predictions * self.to_unit[:, None]).flatten(2)

    def compare(self, prediction: Tensor) -> Tensor:
        """The residual."""
        if type(self.distance) in (NCC, SSD):
            standard = self.standardize(prediction[:, None])[:, 0]
            return RESIDUAL_FACTOR * (self._factors(standard) * standard - self._target)
        return RESIDUAL_FACTOR * self._each(self.distance.residual, prediction).flatten(1)

    def intensity_scale(self, prediction: Tensor) -> Tensor:
        """The distance's factor (B,) on the prediction."""
        if type(self.distance) in (NCC, SSD):
            return self._factors(self.standardize(prediction[:, None])[:, 0])[:, 0]
        if isinstance(self.distance, ScaledDifference):
            return self._each(self.distance.intensity_scale, prediction)
        return prediction.new_ones(len(prediction))

    def linearize_prediction(self, image: Tensor) -> tuple[Tensor, Linear]:
        """K f and its Jacobian."""
        if not hasattr(self.operator, "adjoint"):
            return linearize(self.predict, image)
        image_axes, data_axes = image.ndim - 2, self.data.ndim - 2
        return self.predict(image), Linear(
            lambda images: measure(self.operator, images, image_axes),
            lambda views: measure(self.operator, views, data_axes, adjoint=True),
        )

    def linearize_residual(self, prediction: Tensor) -> tuple[Tensor, Linear]:
        """`compare` and its Jacobian."""
        if type(self.distance) not in (NCC, SSD):
            return linearize(self.compare, prediction)
        standard = self.standardize(prediction[:, None])
        with torch.enable_grad():
            scale = self._factors(standard.requires_grad_()[:, 0])
        fitted = scale.requires_grad
        slope = pull_back([scale], [standard], [scale.detach().reciprocal()])[0] if fitted else standard
        standard, scale = standard.detach(), scale.detach()
        # r = s(x) x - g, so its Jacobian is s (I + x (∇ log s)ᵀ).
        factor = (self.to_unit * (RESIDUAL_FACTOR * scale).view(-1, *[1] * (prediction.ndim - 1)))[:, None]

        def apply(changes: Tensor) -> Tensor:
            flat = self._whiten(changes * factor).flatten(2)
            return torch.baddbmm(flat, torch.bmm(flat, slope.mT), standard) if fitted else flat

        def transpose(residuals: Tensor) -> Tensor:
            flat = torch.baddbmm(residuals, torch.bmm(residuals, standard.mT), slope) if fitted else residuals
            return self._whiten(flat.unflatten(2, self.data.shape[1:])) * factor

        return RESIDUAL_FACTOR * (scale * standard[:, 0] - self._target), Linear(apply, transpose)

    def relative(self, prediction: Tensor) -> Tensor:
        """√D (B,), whatever the noise model."""
        return self.whitened(None).compare(prediction).norm(dim=1) / RESIDUAL_FACTOR

    def _whiten(self, views: Tensor) -> Tensor:
        return views if self.whitening is None else self.whitening(views)

    def _factors(self, standard: Tensor) -> Tensor:
        return (
            best_factors(standard, self._target) if type(self.distance) is NCC else standard.new_ones(len(standard), 1)
        )

    def _each(self, function: Callable[[Tensor, Tensor], Tensor], prediction: Tensor) -> Tensor:
        """A user's distance gets one item at a time."""
        factor = self.to_unit if isinstance(self.distance, ScaledDifference) else self.root
        return torch.stack([function(*pair) for pair in zip(prediction * factor, self.data * factor, strict=True)])
