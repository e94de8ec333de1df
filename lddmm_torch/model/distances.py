"""Distances between predicted and measured data. None of them depends on the unit of the data."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Distance(Protocol):
    """D = ‖residual(prediction, data)‖², which should be about 1 for a prediction that explains nothing."""

    def residual(self, prediction: Tensor, data: Tensor) -> Tensor: ...


class ScaledDifference:
    """D = ‖s x - g‖² / ‖g‖² for a prediction x, data g and a factor s(x, g)."""

    def intensity_scale(self, prediction: Tensor, data: Tensor) -> Tensor:
        """The factor s."""
        raise NotImplementedError

    def residual(self, prediction: Tensor, data: Tensor) -> Tensor:
        """(s x - g) / ‖g‖, over all axes together."""
        return (self.intensity_scale(prediction, data) * prediction - data) / data.norm()

    def __call__(self, prediction: Tensor, data: Tensor, ndim: int | None = None) -> Tensor:
        """D over the last `ndim` axes, one value for each item of the leading ones; `None` takes all axes."""
        if ndim is None or ndim == prediction.ndim:
            return self.residual(prediction, data).square().sum()
        pairs = zip(prediction, data.expand_as(prediction), strict=True)
        return torch.stack([self(x, g, ndim) for x, g in pairs])


@dataclass(frozen=True)
class SSD(ScaledDifference):
    """The sum of squared differences, relative to the data: ‖x - g‖² / ‖g‖².

    >>> SSD()(torch.tensor([3.0, 3.0]), torch.tensor([3.0, 4.0]))
    tensor(0.0400)
    """

    def intensity_scale(self, prediction: Tensor, data: Tensor) -> Tensor:
        return prediction.new_ones(())


@dataclass(frozen=True)
class NCC(ScaledDifference):
    """1 - ⟨x, g⟩² / (‖x‖² ‖g‖²). It is the SSD after the best factor on x, and in that form nothing cancels."""

    def intensity_scale(self, prediction: Tensor, data: Tensor) -> Tensor:
        return best_factors(prediction.flatten(), data.flatten())[0]


def best_factors(predictions: Tensor, data: Tensor) -> Tensor:
    """NCC's s (..., 1) for each row of `predictions` (..., M)."""
    return (predictions * data).sum(-1, keepdim=True) / (predictions * predictions).sum(-1, keepdim=True)


def resolve_distance(distance: str | Distance) -> Distance:
    if distance in ("ssd", "ncc"):
        return SSD() if distance == "ssd" else NCC()
    if isinstance(distance, str) or not hasattr(distance, "residual"):
        raise ValueError(f'distance must be "ssd", "ncc" or an object with a residual method, not {distance!r}.')
    return distance
