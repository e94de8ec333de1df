"""How a displacement strains the material."""

from collections.abc import Sequence

import torch
from torch import Tensor


def green_lagrange(shifts: Tensor, spacing: Sequence[float]) -> Tensor:
    """E = (FᵀF - I) / 2 as (..., d, d, *shape), for `shifts` (..., d, *shape) in pixels of the size `spacing`.

    With H = F - I it is (H + Hᵀ + HᵀH) / 2, in which a small strain does not drown in rounding.
    """
    ndim = len(spacing)
    axes, component = list(range(-ndim, 0)), -ndim - 1
    rows = [
        torch.stack(torch.gradient(shift * size, spacing=list(spacing), dim=axes), component)
        for shift, size in zip(shifts.unbind(component), spacing, strict=True)
    ]
    gradient = torch.stack(rows, component - 1)
    strain = gradient + gradient.transpose(component, component - 1)
    for row in rows:
        strain.addcmul_(row.unsqueeze(component), row.unsqueeze(component - 1))
    return strain.div_(2)
