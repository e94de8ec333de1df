"""One row of figures for each frame."""

from collections.abc import Sequence

import numpy as np

import lddmm_torch as lt
from lddmm_torch.app.report.layers import fit
from lddmm_torch.app.sizing import coarsened
from lddmm_torch.app.solve import as_array
from lddmm_torch.report.nodes import air_level
from lddmm_torch.separable import resize

AXES = ("slice", "row", "column")
_CELLS = {2: 96**2, 3: 32**3}  # enough for the mean of a smooth field
_ALL_CELLS, _FEWEST_CELLS = 2**22, 2**12  # of a long series, and of each of its frames


def strain_components(ndim: int) -> dict[str, tuple[int, int]]:
    """The names and indices of a symmetric tensor's entries, such as `strain_row_column`."""
    axes = AXES[-ndim:]
    return {f"strain_{axes[i]}_{axes[j]}": (i, j) for i in range(ndim) for j in range(i, ndim)}


def curves(series: lt.Series, counts: Sequence[int], pixel_size: Sequence[float]) -> list[dict[str, float]]:
    """Motion, volume change and strain are taken over the object: the template's pixels that are not air."""
    shape = tuple(series.template.shape)
    cells = fit(shape, pixel_size, min(_CELLS[len(shape)], max(_ALL_CELLS // len(series), _FEWEST_CELLS)))
    sides = np.multiply(shape, pixel_size) / cells
    template = as_array(resize(series.template, cells))
    inside = template > air_level(template)
    coefficients, rows = series.coefficients.tolist(), []
    for index, frame in enumerate(series):
        deformation = coarsened(frame.deformation, cells)
        distances = np.linalg.norm(as_array(deformation.displacement(inverse=True))[:, inside].T * sides, axis=1)
        strain = as_array(deformation.strain())[..., inside].mean(-1)
        rows.append(
            {
                "frame": index,
                "time": frame.time,
                "views": counts[index],
                "misfit": series.misfits[index],
                "intensity_scale": float(frame.intensity_scale),
                "min_jacobian": series.min_jacobians[index],
                "mean_motion": float(distances.mean()),
                "max_motion": float(distances.max()),
                "volume_change": float(as_array(deformation.jacobian_determinant())[inside].mean()) - 1,
                **{name: float(strain[entry]) for name, entry in strain_components(len(shape)).items()},
                **{f"coefficient_{number}": value for number, value in enumerate(coefficients[index], 1)},
            }
        )
    return rows
