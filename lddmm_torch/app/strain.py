"""Strain as the figures that a picture can show, and where there is an object to have it."""

import numpy as np
import torch
from torch import Tensor

import lddmm_torch as lt

_AIR_SHARE = 0.1  # of the template's range. Lung lies above it, and the noise of a scan's air below.
_OUTLIERS = 0.01  # of the pixels at either end, such as metal, which do not count towards that range


def air_level(template: np.ndarray) -> float:
    """The value up to which a pixel of the template counts as air."""
    low = float(np.quantile(template, _OUTLIERS))
    above = template[template > low]
    return low + _AIR_SHARE * (float(np.quantile(above, 1 - _OUTLIERS)) - low if above.size else -1.0)


def green_lagrange(deformation: lt.Deformation) -> Tensor:
    spacing = deformation.grid.spacing
    steps = deformation.displacement(inverse=True)
    h = torch.stack(
        [torch.stack(torch.gradient(u * size, spacing=spacing)) for u, size in zip(steps, spacing, strict=True)]
    )
    return (h + h.transpose(0, 1) + torch.einsum("ki...,kj...->ij...", h, h)) / 2


def principal_strains(deformation: lt.Deformation) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest eigenvalue of the Green–Lagrange strain, on the template's grid."""
    strain = green_lagrange(deformation).detach().cpu().movedim((0, 1), (-2, -1))
    values = torch.linalg.eigvalsh(strain.nan_to_num()).numpy()
    return values[..., 0], values[..., -1]
