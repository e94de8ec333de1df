"""What is expected of the image: a mean and a stiffness for the difference along each edge, both learned from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.refinement.edges import Edges
from lddmm_torch.separable import apply_per_axis

POOLING = 0.25  # the share of an edge's variance that comes from the edges around it
OVER_FRAMES = 0.8  # the share that comes from the same edge in all frames: where one has an edge, others may
OVER_WINDOW = 0.7  # for an edge in time, the share from its window: a region changes at once
FLOOR = 0.05  # the least variance, as a share of the typical one
LEAST_VARIANCE = 1e-7
WINDOW = 5.0  # voxels between the centers of the windows in which the guide is fitted to the image
CONTRAST_RIDGE, DETAIL_RIDGE = 0.1, 0.05  # of the guide's mean energy: in flat windows the global fit holds


@dataclass(frozen=True)
class Recipe:
    """One prior about the differences Du of the image, given those of a guide f.

    Attributes:
        exponent: of the variance in the stiffness. 0.5 is total variation, and more favors few large differences.
        contrast: Du is expected at a Df, with a factor a that is fitted window by window. Otherwise a is 1.
        details: a small shift and a blur of the guide are fitted in each window too.
        leeway: the share of (Df)² that is added to the variance, so that the guide's edges may change.
        plain: the weight of a second prior, that Du is small whatever the guide holds.
        timing: the stiffness between frames, over that within them.
    """

    exponent: float = 0.7
    contrast: bool = False
    details: bool = False
    leeway: float = 0.0
    plain: float = 0.0
    timing: float = 1.0


class Prior:
    """½ Σ stiffness · (Du - mean)² over the edges, for a guide (B, frames, *shape)."""

    def __init__(self, recipe: Recipe, guide: Tensor, edges: Edges) -> None:
        self.recipe, self.edges = recipe, edges
        self.slopes = edges.differences(guide).mul_(edges.inside)
        self.windows = _Windows(guide)
        if recipe.contrast:
            self.energy = self._ridged(self.windows.mean(self.slopes.square().sum(0)), CONTRAST_RIDGE)
        self.details: list[tuple[Tensor, Tensor]] = []
        if recipe.details:
            axes = [axis for axis in range(2, guide.ndim) if guide.shape[axis] > 1]
            shifts, blur = torch.gradient(guide, dim=axes), edges.transpose(self.slopes)
            # The shifts share a denominator, since along an oblique edge they all do the same.
            for group in shifts, [blur]:
                slopes = [edges.differences(each).mul_(edges.inside) for each in group]
                energy = self.windows.mean(torch.stack([each.square().sum(0) for each in slopes]).sum(0))
                energy = energy + DETAIL_RIDGE * _mean(energy) + LEAST_VARIANCE
                self.details += [(each, energy) for each in slopes]

    def fit(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the stiffness that suit `images`."""
        recipe, edges, windows = self.recipe, self.edges, self.windows
        slopes = edges.differences(images).mul_(edges.inside)
        mean = self.slopes
        if recipe.contrast:
            shared = self._ridged(windows.mean((slopes * mean).sum(0)), CONTRAST_RIDGE)
            mean = mean * windows.spread(shared / self.energy)
        if self.details:
            left, mean = slopes - mean, mean.clone()
            for detail, energy in self.details:
                mean.addcmul_(detail, windows.spread(windows.mean((detail * left).sum(0)) / energy))
        variance = self._pooled((slopes - mean).square_())
        if recipe.leeway:
            variance.addcmul_(self.slopes, self.slopes, value=recipe.leeway)
        typical = _mean(variance.sqrt().mean(0)).square() + LEAST_VARIANCE
        stiffness = self._stiffness(variance, typical)
        if recipe.plain:
            plain = self._stiffness(self._pooled(slopes.square_()), typical)
            both = plain.mul_(recipe.plain).add_(stiffness)
            mean, stiffness = stiffness.div_(both).mul_(mean), both
        stiffness[edges.spatial :] *= recipe.timing
        return mean, stiffness.mul_(edges.strength)

    def _pooled(self, squares: Tensor) -> Tensor:
        spatial = squares[: self.edges.spatial]
        spatial.lerp_(self.edges.around(spatial), POOLING)
        if len(squares) > len(spatial):
            spatial.lerp_(spatial.mean(2, keepdim=True), OVER_FRAMES)
            squares[-1].lerp_(self.windows.spread(self.windows.mean(squares[-1])), OVER_WINDOW)
        return squares

    def _stiffness(self, variance: Tensor, typical: Tensor) -> Tensor:
        # A power is several times slower than a logarithm and an exponential.
        return variance.div_(typical).add_(FLOOR).log_().mul_(-self.recipe.exponent).exp_().mul_(typical.rsqrt())

    @staticmethod
    def _ridged(local: Tensor, share: float) -> Tensor:
        return local + share * _mean(local) + LEAST_VARIANCE


class _Windows:
    """Overlapping tents on the spatial axes of (B, frames, *shape)."""

    def __init__(self, like: Tensor) -> None:
        self.tents = []
        for size in like.shape[2:]:
            count = round((size - 1) / WINDOW) + 1
            places = torch.linspace(0, count - 1, size, dtype=like.dtype, device=like.device)
            centers = torch.arange(count, dtype=like.dtype, device=like.device)
            self.tents.append((1 - (places[:, None] - centers).abs()).clamp(min=0))
        self.averages = [(tent / tent.sum(0)).T.contiguous() for tent in self.tents]

    def mean(self, images: Tensor) -> Tensor:
        return apply_per_axis(self.averages, images)

    def spread(self, values: Tensor) -> Tensor:
        return apply_per_axis(self.tents, values)


def _mean(images: Tensor) -> Tensor:
    """Of each image of (B, frames, *shape), shaped to broadcast."""
    return images.mean(tuple(range(1, images.ndim)), keepdim=True)
