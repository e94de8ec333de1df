"""How a deformation strains the material, at each pixel of the template."""

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation


def green_lagrange(deformation: Deformation) -> Tensor:
    """E = (FᵀF - I) / 2 as (d, d, *shape), where F is the gradient of the map from the template, in physical lengths.

    With H = F - I it is (H + Hᵀ + HᵀH) / 2, in which a small strain does not drown in rounding.
    """
    spacing = deformation.grid.spacing
    shifts = deformation.displacement(inverse=True)
    rows = [
        torch.stack(torch.gradient(shift * size, spacing=spacing)) for shift, size in zip(shifts, spacing, strict=True)
    ]
    gradient = torch.stack(rows)
    strain = gradient + gradient.transpose(0, 1)
    for row in rows:
        strain.addcmul_(row[:, None], row[None])
    return strain.div_(2)
