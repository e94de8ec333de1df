"""The source: an image that is added after the warp, for structure that the template lacks."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.model.priors import Prior
from lddmm_torch.model.terms import Addition, Term
from lddmm_torch.separable import resize

SPARSITY = 0.25  # the weight of |z| beside that of |∇z|, which is per pixel
KNEE = 0.2  # a share of the contrast
SIGNIFICANCE = 5.0  # standard deviations: the largest of a million normal numbers
SIDES = (1, 4, 8, 16)  # of cubes, in pixels; the pull on a larger one grows no faster than its price
# The penalty's corner at 0 is rounded: widely on the coarse levels, so that a finding grows from nothing in a few
# steps, and narrowly on the finest, so that noise leaves no trace.
COARSE_SMOOTHING, FINE_SMOOTHING = 0.04, 0.004


@dataclass(frozen=True, eq=False)
class Sparse(Prior):
    """P(z) = strength Σ h(|∇z|) + SPARSITY h(|z|), with h(t) = KNEE log(1 + √(t² + smoothing²) / KNEE).

    That is total variation plus L¹ for small values. Above the knee it flattens, so that a real finding keeps its
    contrast and the deformation gains nothing by imitating it.
    """

    smoothing: float
    strength: Tensor | float = 1.0

    def penalty(self, values: Tensor, at: Tensor) -> Tensor:
        """h is concave in t², so its tangent in t² lies above it."""
        parts = []
        for squares, fixed in zip(_squares(values), _squares(at), strict=True):
            t = (fixed + self.smoothing**2).sqrt()
            height = ((t + KNEE) / (self.smoothing + KNEE)).log()
            parts.append((height + (squares - fixed) / (2 * t * (t + KNEE))).flatten(1).sum(1))
        return KNEE * self.strength * (parts[0] + SPARSITY * parts[1])

    def against(self, pulls: Tensor) -> "Sparse":
        """The least strength at which noise makes no cube, which pays its surface and SPARSITY times its volume."""
        shape, ratios = pulls.shape[3:], []
        for side in SIDES:
            counts = [max(1, size // side) for size in shape]
            volume = pulls[0, 0, 0].numel() / torch.Size(counts).numel()
            price = 2 * len(shape) * volume ** (1 - 1 / len(shape)) + SPARSITY * volume
            ratios.append(resize(pulls, counts).flatten(1).square().mean(1).sqrt() * volume / price)
        return replace(self, strength=SIGNIFICANCE * torch.stack(ratios).amax(0))


def _squares(source: Tensor) -> tuple[Tensor, Tensor]:
    """|∇z|² and z²."""
    axes = range(2, source.ndim)
    slopes = [pad(source.diff(dim=axis), [0, 0] * (source.ndim - 1 - axis) + [0, 1]) for axis in axes]
    return torch.stack(slopes).square().sum(0), source.square()


@dataclass(frozen=True, eq=False)
class Source(Term):
    """z (C, *shape), in units of the template's `contrast`."""

    contrast: Tensor
    shape: tuple[int, ...]
    prior: Prior | None = None
    name, acts_on = "source", "image"

    def on_level(self, template: Tensor, views: Tensor) -> "Source":
        return replace(self, shape=tuple(template.shape[1:]))

    def carried(self, values: Tensor) -> Tensor:
        return resize(values, self.shape[1:])

    def at(self, array: Tensor) -> Addition:
        return lambda values: self.contrast[:, None] * values
