"""Beam hardening and scatter, which make long line integrals read low.

Both are written in the share t of the longest line integral, so neither depends on the data's unit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from lddmm_torch.model.terms import Addition, Term
from lddmm_torch.separable import apply_per_axis, cosines
from lddmm_torch.tensors import from_host

SCATTER_MODES = 5  # along each side of the panel
FIRST_SIZE = 0.01  # the deviation from which each part starts, as a share of the longest line integral


def _longest(views: Tensor) -> Tensor:
    return views.detach().abs().amax(list(range(2, views.ndim)), True).clamp(min=1e-30)


@dataclass(frozen=True, eq=False)
class Hardening(Term):
    """Takes b t² of the longest line integral off each ray. The values (C,) are b."""

    shape: tuple[int, ...]
    longest: Tensor | float = 1.0
    name, acts_on = "hardening", "views"

    def on_level(self, template: Tensor, views: Tensor) -> "Hardening":
        return replace(self, longest=_longest(views))

    def at(self, array: Tensor) -> Addition:
        bend = (-array * (array / self.longest))[:, None]
        return lambda values: bend * values.view(*values.shape, *[1] * (array.ndim - 2))

    def possible(self, values: Tensor) -> Tensor:
        return values.clamp(min=0)

    def spectra(self, like: Tensor) -> Tensor:
        return like.new_full((1, *self.shape), FIRST_SIZE**2)


@dataclass(frozen=True, eq=False)
class Scatter(Term):
    """Takes s t³ of the longest line integral off each ray, for a field s that is smooth across the panel.

    A scattered intensity S takes log(1 + S exp(p)) off the line integral p. The cubic follows that from a thin body
    to one whose thickest rays are mostly scatter. The values (C, 1 + views, modes, modes) are the cosine coefficients
    of what all views share of s, and of each view's own part.
    """

    shape: tuple[int, ...]
    longest: Tensor | float = 1.0
    name, acts_on = "scatter", "views"

    @classmethod
    def of(cls, views: Tensor) -> "Scatter":
        channels, count, *bins = views.shape[1:]
        return cls((channels, 1 + count, *(min(SCATTER_MODES, size) for size in bins)))

    @staticmethod
    def of_views(values: Tensor, views: list[int]) -> Tensor:
        """The `values` (B, *shape) for a scan of these views."""
        return values[:, :, [0, *(1 + view for view in views)]]

    def on_level(self, template: Tensor, views: Tensor) -> "Scatter":
        return replace(self, longest=_longest(views))

    def at(self, array: Tensor) -> Addition:
        sizes = zip(array.shape[3:], self.shape[2:], strict=True)
        waves = [cosines(size, count, array) * math.sqrt(size) for size, count in sizes]
        bend = (-array * (array / self.longest).square())[:, None]
        return lambda values: bend * apply_per_axis(waves, values[:, :, :, :1] + values[:, :, :, 1:])

    def possible(self, values: Tensor) -> Tensor:
        return values * (values[:, :, :1, :1, :1] > 0)

    def spectra(self, like: Tensor) -> Tensor:
        falling = (1.0 + (np.indices(self.shape[2:]) ** 2).sum(0)) ** -2
        shared = (np.arange(self.shape[1]) == 0)[:, None, None]
        parts = FIRST_SIZE**2 * np.stack([shared, ~shared]) * falling
        return from_host(parts, like)[:, None].expand(-1, *self.shape)
