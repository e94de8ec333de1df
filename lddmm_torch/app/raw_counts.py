"""A test, by the template, for counts that passed for line integrals because no edge of the detector shows air."""

import numpy as np
import torch

from lddmm_torch import io
from lddmm_torch.io.selection import geometry_of_views, view_indices
from lddmm_torch.tomography import Projector

_VIEWS = 4
_OPPOSED = -0.6  # a correlation that no misplaced template gives
_PENUMBRA = 1 / 16  # of the lit width, at each end


def project_template(case: io.Case, views: np.ndarray) -> np.ndarray:
    """Some views of the template as it stands."""
    geometry = geometry_of_views(case.geometry, views)
    projector = Projector(geometry, case.template.shape, case.pixel_size, isocenter=case.isocenter)
    return projector(torch.tensor(np.ascontiguousarray(case.template), dtype=torch.float32)).numpy()


def _lit(brightest: np.ndarray, high: float) -> np.ndarray:
    """In each detector row, the pixels between the first and the last that are nearer to `high` than to the darkest."""
    is_bright = brightest > (brightest.min() + high) / 2
    count = brightest.shape[-1]
    first, last = is_bright.argmax(-1)[..., None], count - 1 - is_bright[..., ::-1].argmax(-1)[..., None]
    margin, columns = np.floor(_PENUMBRA * (last - first)), np.arange(count)
    return is_bright.any(-1, keepdims=True) & (columns >= first + margin) & (columns <= last - margin)


def refuse_raw_counts(case: io.Case, name: str) -> None:
    """Raise if, within the lit part of the detector, the data are darkest where the template is thickest."""
    views = view_indices(min(_VIEWS, len(case.sinogram)), len(case.sinogram), None)
    data = case.sinogram[views]
    low, high = np.percentile(data, [0.5, 99.5])
    if low < -0.05 * high:
        return
    inside = _lit(data.max(axis=0), high)
    if not inside.any():
        return
    lit, expected = data[:, inside], project_template(case, views)[:, inside]
    if np.ptp(lit) > 0 and np.ptp(expected) > 0 and np.corrcoef(lit.ravel(), expected.ravel())[0, 1] < _OPPOSED:
        raise ValueError(
            f"{name} seems to hold raw counts or transmission: it is darkest where the template is thickest. Set "
            f"data.flats= to a file or to the open beam's {high:.4g}, and data.mask= to leave out what the beam does "
            "not reach; or data.values=line_integrals if it is those."
        )
