"""How the object's intensities differ from the template's: by a map of the values, and by a smooth change."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lddmm_torch.model.terms import Addition, Term
from lddmm_torch.separable import apply_per_axis, cosines
from lddmm_torch.tensors import column, constant, from_host

WAVES = 6  # of the map; few views tell no more kinds of tissue apart
BRIGHTEST = 2.5  # times the contrast; so a speck of metal does not crowd all else into the map's first wave
CHANGE_SCALES = (1 / 6, 1 / 20)  # the correlation lengths of the change's parts, in image lengths
CHANGE_MODES = {2: 24, 3: 12}  # along the longest side; anything finer is left to the noise model
AIR = 0.15  # of the contrast; a change fades out below it
FIRST_SIZE = 0.01  # the deviation from which each part starts, in units of the contrast


def contrast_of(template: Tensor) -> Tensor:
    """Each channel's typical value (B, C, 1, ...): the mean by mass, which neither air nor bright specks sway."""
    flat, tiny = template.detach().flatten(2).abs(), torch.finfo(template.dtype).tiny
    strength = (flat * (flat / flat.sum(2, True).clamp(min=tiny))).sum(2).clamp(min=tiny**0.5)
    return strength.view(*strength.shape, *[1] * (template.ndim - 2))


@dataclass(frozen=True, eq=False)
class Intensity(Term):
    """Adds m(f) to the image f, as for another energy or contrast. m is 0 for air, and constant above `top` (B, C, 1).

    The values (C, WAVES) are the coefficients of m in sines.
    """

    top: Tensor
    shape: tuple[int, ...]
    name, acts_on = "intensity", "image"

    @classmethod
    def of(cls, template: Tensor) -> "Intensity":
        flat = template.detach().flatten(2)
        contrast = contrast_of(flat)
        return cls(flat.amax(2, True).clamp(contrast, BRIGHTEST * contrast), (template.shape[1], WAVES))

    def at(self, array: Tensor) -> Addition:
        rates = column([math.pi * (wave + 0.5) for wave in range(WAVES)], array)
        shares = functional.hardtanh(array.flatten(2) / self.top, 0, 1).flatten(0, 1)[:, None]
        waves, top = torch.bmm(rates.expand(len(shares), -1, -1), shares).sin(), self.top[..., None]

        def add(values: Tensor) -> Tensor:
            flat = torch.bmm((top * values.transpose(1, 2)).flatten(0, 1), waves)
            return flat.view(*array.shape[:2], -1, *array.shape[2:]).transpose(1, 2)

        return add

    def spectra(self, like: Tensor) -> Tensor:
        return from_host((FIRST_SIZE / (np.arange(WAVES) + 0.5)) ** 2, like).expand(1, *self.shape)


@dataclass(frozen=True, eq=False)
class Change(Term):
    """Adds a smooth field wherever the image is not air. The values (C, *modes) are its cosine coefficients."""

    contrast: Tensor
    extent: tuple[float, ...]
    shape: tuple[int, ...]
    name, acts_on = "change", "image"

    @classmethod
    def of(cls, template: Tensor, extent: tuple[float, ...]) -> "Change":
        modes = [math.ceil(CHANGE_MODES[len(extent)] * side) for side in extent]
        return cls(contrast_of(template), extent, (template.shape[1], *modes))

    def at(self, array: Tensor) -> Addition:
        sizes = zip(array.shape[2:], self.shape[1:], strict=True)
        waves = [_waves(size, count, array) for size, count in sizes]
        within = (self.contrast * (array / (AIR * self.contrast)).tanh()).unsqueeze(1)
        return lambda values: within * apply_per_axis(waves, values)

    def spectra(self, like: Tensor) -> Tensor:
        squares = ((np.pi * np.moveaxis(np.indices(self.shape[1:]), 0, -1) / self.extent) ** 2).sum(-1)
        parts = [np.exp(-squares * scale**2 / 2) + 1e-6 for scale in CHANGE_SCALES]
        return from_host([FIRST_SIZE**2 * part / part.sum() for part in parts], like)[:, None].expand(-1, *self.shape)


@constant
def _waves(size: int, count: int, like: Tensor) -> Tensor:
    """Cosines of mean square 1, of which those that `size` cells cannot hold are zero."""
    return cosines(size, count, like) * math.sqrt(size) * (torch.arange(count, device=like.device) < size)
