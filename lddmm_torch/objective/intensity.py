"""The map from the template's intensities to the object's, as for another energy, contrast or density."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.objective.source import contrast_of
from lddmm_torch.objective.terms import Term
from lddmm_torch.tensors import column

PIECES = 10  # few views tell no more kinds of tissue apart
SLOPE_SPREAD = 0.5  # by how much a piece's slope is expected to differ from 1
BRIGHTEST = 2.5  # times the contrast; so a speck of metal does not crowd all else into the first piece


@dataclass(frozen=True, eq=False)
class Intensity(Term):
    """f → f + m(f), with m piecewise linear, 0 for air and below, and constant above `top` (B, C, 1).

    The values (C, PIECES) are m's slopes.
    """

    top: Tensor
    shape: tuple[int, ...]
    name = "intensity"

    @classmethod
    def of(cls, template: Tensor) -> "Intensity":
        flat = template.detach().flatten(2)
        top = torch.minimum(flat.amax(2, keepdim=True), BRIGHTEST * contrast_of(flat))
        return cls(top.clamp(min=torch.finfo(top.dtype).tiny ** 0.5), (template.shape[1], PIECES))

    def ramps(self, image: Tensor) -> Tensor:
        """The images (B, PIECES, C, *shape) that m's pieces add, up to a factor."""
        place = image.flatten(2) * (PIECES / self.top)
        return (place[:, None] - column(range(PIECES), image)[..., None]).clamp(0, 1).unflatten(3, image.shape[2:])

    def change_image(self, image: Tensor, values: Tensor) -> Tensor:
        rises = values * (SLOPE_SPREAD / PIECES * self.top)
        place = (image.flatten(2) * (PIECES / self.top)).clamp(0, PIECES)
        piece = place.detach().nan_to_num().floor().clamp(max=PIECES - 1)
        index, starts = piece.long(), pad(rises.cumsum(2), (1, -1))
        return image + torch.addcmul(starts.gather(2, index), place - piece, rises.gather(2, index)).view_as(image)
