"""The terms of the objective that do not involve the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad


class Penalty(Protocol):
    """A function of the unknowns x, with a quadratic that touches it at x and lies above it elsewhere."""

    @property
    def weight(self) -> float: ...

    def value(self, x: Tensor) -> Tensor: ...

    def majorize(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor | float]:
        """The quadratic ½ pᵀ A p, as the product with A and a diagonal to precondition with. A x is the gradient."""


@dataclass(frozen=True)
class Smoothness:
    """weight · R = ½ weight ‖x‖²."""

    weight: float

    def value(self, x: Tensor) -> Tensor:
        return (x @ x) * (self.weight / 2)

    def majorize(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], float]:
        return lambda direction: self.weight * direction, self.weight


SPARSITY = 0.25  # the weight of |z| beside that of |∇z|, which is per pixel
KNEE = 0.2  # a share of the contrast
# CG's stopping rule wants a metric below the Hessian, whose smooth eigenvectors lie about this far under its diagonal.
BELOW_DIAGONAL = 0.03


@dataclass(frozen=True)
class SmoothnessAndSparsity:
    """weight · R + P(z), where the last entries of x are the source z (C, *shape), in units of the image's contrast.

    P = source_weight Σ h(|∇z|) + SPARSITY h(|z|) is total variation plus L¹ for small values, with
    h(t) = KNEE log(1 + √(t² + smoothing²) / KNEE). Above the knee it flattens, so that a real finding keeps its
    contrast and the deformation gains nothing by imitating it. `data_curvature` is a typical diagonal entry of JᵀJ.
    """

    weight: float
    source_weight: float
    smoothing: float
    shape: tuple[int, ...]
    data_curvature: float

    def value(self, x: Tensor) -> Tensor:
        modes, source = self._split(x)
        edges, sizes = (KNEE * ((t + KNEE) / (self.smoothing + KNEE)).log().sum() for t in self._magnitudes(source))
        return self.weight * modes.square().sum() / 2 + self.source_weight * (edges + SPARSITY * sizes)

    def majorize(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        modes, source = self._split(x)
        stiffness, mass = (self.source_weight * KNEE / (t * (t + KNEE)) for t in self._magnitudes(source))
        mass = SPARSITY * mass
        links = {axis: stiffness.narrow(axis, 0, size - 1) for axis, size in enumerate(self.shape) if axis}

        def product(direction: Tensor) -> Tensor:
            along, z = self._split(direction)
            total = mass * z
            for axis, link in links.items():
                flux = link * z.diff(dim=axis)
                total.narrow(axis, 0, flux.shape[axis]).sub_(flux)
                total.narrow(axis, 1, flux.shape[axis]).add_(flux)
            return torch.cat([self.weight * along, total.flatten()])

        diagonal = mass + self.data_curvature
        for axis, link in links.items():
            diagonal = diagonal + _padded(link, axis, 0, 1) + _padded(link, axis, 1, 0)
        return product, torch.cat([torch.full_like(modes, self.weight), BELOW_DIAGONAL * diagonal.flatten()])

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        start = len(x) - torch.Size(self.shape).numel()
        return x[:start], x[start:].view(self.shape)

    def _magnitudes(self, source: Tensor) -> tuple[Tensor, Tensor]:
        slopes = torch.stack([_padded(source.diff(dim=axis), axis, 0, 1) for axis in range(1, source.ndim)])
        return (slopes.square().sum(0) + self.smoothing**2).sqrt(), (source.square() + self.smoothing**2).sqrt()


def _padded(array: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(array, [0, 0] * (array.ndim - 1 - axis) + [before, after])
