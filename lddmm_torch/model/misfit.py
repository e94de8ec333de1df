"""The residual as a function of the projections: weights on the measurements, noise model and distance."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from lddmm_torch.model.distances import NCC, SSD, Distance, ScaledDifference, best_factors
from lddmm_torch.model.noise import Noise
from lddmm_torch.optim.linear import Linear, linearize, pull_back

DATA_FACTOR = 1e6  # the objective is 1e6 D + weight R, so weights are those of the paper
RESIDUAL_FACTOR = math.sqrt(2 * DATA_FACTOR)


class Misfit:
    """r (B, M), for predictions x and `data` g (B, C, ...), such that ½ ‖r‖² = 1e6 D(√w x, √w g).

    Under a `noise` model r is whitened too. With `kept`, only those measurements count, but D stays relative to all.
    """

    def __init__(self, data: Tensor, weights: Tensor | None, distance: Distance, kept: Tensor | None = None) -> None:
        self.distance, self.data, self.is_plain = distance, data, type(distance) in (NCC, SSD)
        self.noise: Noise | None = None
        per_item = (len(data), *[1] * (data.ndim - 1))
        self.root = data.new_ones(per_item) if weights is None else weights.sqrt()
        # Whatever the unit of the data, its squares must stay within single precision.
        weighted = (data * self.root).flatten(1)
        largest = weighted.detach().abs().amax(1, keepdim=True)
        self.unit = (largest * (weighted / largest).norm(dim=1, keepdim=True)).reciprocal().view(per_item)
        self.root = self.root if kept is None else self.root * kept
        self.to_unit = self.root * self.unit
        self.unit_data = data * self.to_unit
        self._target = self.unit_data.flatten(1)

    def under(self, noise: Noise | None) -> "Misfit":
        """The same under another noise model."""
        changed = copy.copy(self)
        changed.noise = noise
        if self.is_plain:
            changed._target = changed._whiten(self.unit_data.flatten(1)[:, None])[:, 0]
        return changed

    def standardize(self, predictions: Tensor) -> Tensor:
        """Weight and whiten stacks of predictions (B, S, C, ...), which gives (B, S, M)."""
        return self._whiten((predictions * self.to_unit[:, None]).flatten(2))

    def compare(self, prediction: Tensor) -> Tensor:
        """The residual."""
        if not self.is_plain:
            return self._whiten(self.unwhitened(prediction)[:, None])[:, 0]
        standard = self.standardize(prediction[:, None])[:, 0]
        return RESIDUAL_FACTOR * (self._factors(standard) * standard - self._target)

    def unwhitened(self, prediction: Tensor) -> Tensor:
        """The residual before the noise model's filter, but with the intensity factor that suits that model."""
        if not self.is_plain:
            return RESIDUAL_FACTOR * self._each(self.distance.residual, prediction).flatten(1)
        scaled = self.intensity_scale(prediction).view_as(self.unit) * self.to_unit * prediction
        return RESIDUAL_FACTOR * (scaled - self.unit_data).flatten(1)

    def intensity_scale(self, prediction: Tensor) -> Tensor:
        """The distance's factor (B,) on the prediction."""
        if self.is_plain:
            return self._factors(self.standardize(prediction[:, None])[:, 0])[:, 0]
        if isinstance(self.distance, ScaledDifference):
            return self._each(self.distance.intensity_scale, prediction)
        return prediction.new_ones(len(prediction))

    def linearize(self, prediction: Tensor) -> tuple[Tensor, Linear]:
        """`compare` and its Jacobian."""
        if not self.is_plain:
            return linearize(self.compare, prediction)
        standard = self.standardize(prediction[:, None])
        with torch.enable_grad():
            scale = self._factors(standard.requires_grad_()[:, 0])
        fitted = scale.requires_grad
        slope = pull_back([scale], [standard], [scale.detach().reciprocal()])[0] if fitted else standard
        standard, scale = standard.detach(), scale.detach()
        # r = s(x) x - g, so its Jacobian is s (I + x (∇ log s)ᵀ).
        factor = (self.to_unit * (RESIDUAL_FACTOR * scale).view_as(self.unit))[:, None]

        def apply(changes: Tensor) -> Tensor:
            flat = self._whiten((changes * factor).flatten(2))
            return torch.baddbmm(flat, torch.bmm(flat, slope.mT), standard) if fitted else flat

        def transpose(residuals: Tensor) -> Tensor:
            flat = torch.baddbmm(residuals, torch.bmm(residuals, standard.mT), slope) if fitted else residuals
            return self._whiten(flat, transpose=True).unflatten(2, self.data.shape[1:]) * factor

        return RESIDUAL_FACTOR * (scale * standard[:, 0] - self._target), Linear(apply, transpose)

    def relative(self, prediction: Tensor) -> Tensor:
        """√D (B,), whatever the noise model."""
        return self.under(None).compare(prediction).norm(dim=1) / RESIDUAL_FACTOR

    def _whiten(self, residuals: Tensor, transpose: bool = False) -> Tensor:
        return residuals if self.noise is None else self.noise.whiten(residuals, transpose)

    def _factors(self, standard: Tensor) -> Tensor:
        return (
            best_factors(standard, self._target) if type(self.distance) is NCC else standard.new_ones(len(standard), 1)
        )

    def _each(self, function: Callable[[Tensor, Tensor], Tensor], prediction: Tensor) -> Tensor:
        """A user's distance gets one item at a time."""
        factor = self.to_unit if isinstance(self.distance, ScaledDifference) else self.root
        return torch.stack([function(*pair) for pair in zip(prediction * factor, self.data * factor, strict=True)])
