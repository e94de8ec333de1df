"""A test, by the template, for counts that passed for line integrals because no edge of the detector shows air."""

import numpy as np
import torch

from lddmm_torch import io
from lddmm_torch.io.preprocess import THICKEST
from lddmm_torch.io.selection import geometry_of_views
from lddmm_torch.tomography import Projector

_VIEWS = 4
_OPPOSED = -0.6  # a correlation that no misplaced template gives
_UNLIT = 0.3  # of the brightest reading; a collimator lets less through


def project_template(case: io.Case, views: np.ndarray) -> np.ndarray:
    """Some views of the template as it stands."""
    geometry = geometry_of_views(case.geometry, views)
    projector = Projector(geometry, case.template.shape, case.pixel_size, isocenter=case.isocenter)
    return projector(torch.tensor(np.ascontiguousarray(case.template), dtype=torch.float32)).numpy()


def some_views(case: io.Case, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, len(case.sinogram), most, endpoint=False).astype(int))


def refuse_raw_counts(case: io.Case, name: str) -> None:
    """Raise if, within the lit part of the detector, the data are darkest where the template is thickest."""
    views = some_views(case, _VIEWS)
    data = case.sinogram[views]
    low, high = np.percentile(data, [0.5, 99.5])
    is_transmission = 0.9 <= high <= 1.2
    if low < -0.05 * high or not (high > THICKEST or is_transmission):
        return
    window = [slice(None)]
    for axis in range(1, data.ndim):
        brightest = data.max(axis=tuple(other for other in range(data.ndim) if other != axis))
        first, last = np.flatnonzero(brightest > _UNLIT * high)[[0, -1]]
        penumbra = (last - first) // 16
        window.append(slice(first + penumbra, last + 1 - penumbra))
    lit, expected = data[tuple(window)], project_template(case, views)[tuple(window)]
    if np.ptp(lit) > 0 and np.ptp(expected) > 0 and np.corrcoef(lit.ravel(), expected.ravel())[0, 1] < _OPPOSED:
        cure = (
            "data.values=transmission" if is_transmission else f"data.flats= to a file or to the open beam's {high:.4g}"
        )
        raise ValueError(
            f"{name} seems to hold raw counts: it is darkest where the template is thickest. Set {cure}, and "
            "data.mask= to leave out what the beam does not reach; or data.values=line_integrals if it is those."
        )
