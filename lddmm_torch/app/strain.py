"""Strain as the figures that a picture can show, and where there is an object to have it."""

import numpy as np
import torch

import lddmm_torch as lt

_AIR_SHARE = 0.1  # of the template's range. Lung lies above it, and the noise of a scan's air below.
_OUTLIERS = 0.01  # of the pixels at either end, such as metal, which do not count towards that range


def air_level(template: np.ndarray) -> float:
    """The value up to which a pixel of the template counts as air."""
    low = float(np.quantile(template, _OUTLIERS))
    above = template[template > low]
    return low + _AIR_SHARE * (float(np.quantile(above, 1 - _OUTLIERS)) - low if above.size else -1.0)


def principal_strains(deformation: lt.Deformation) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest eigenvalue of the Green–Lagrange strain, on the template's grid."""
    strain = deformation.strain().detach().cpu().movedim((0, 1), (-2, -1))
    values = torch.linalg.eigvalsh(strain.nan_to_num()).numpy()
    return values[..., 0], values[..., -1]
