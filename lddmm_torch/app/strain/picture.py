"""strain.png: the main strain maps above their standard deviations."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps

from lddmm_torch import StrainField
from lddmm_torch.app.drawing import Sheet, sections
from lddmm_torch.app.report.layers import PEAK, quantile
from lddmm_torch.app.strain.maps import strain_maps, titles
from lddmm_torch.report.strain import SURE

_UNDETERMINED, _AIR = "0.6", "black"


def draw_strain(path: Path, field: StrainField, description: str) -> None:
    """A volume is cut through the middle of the object."""
    assert field.deviation is not None
    inside, ndim = field.inside.numpy(), field.inside.ndim
    values, deviations = strain_maps(field.value), strain_maps(field.deviation)
    names = [f"strain_{'zy'[3 - ndim] * 2}", "volumetric", "greatest", "least", "deviatoric"]
    legend = f"Gauge {field.nodes.gauge:.3g}. Grey is within {SURE:g} standard deviations of zero, and black is air."
    sheet = Sheet(2 * len(names), len(names), f"{description}. {legend}")
    middle = np.argwhere(inside).mean(0).round().astype(int).tolist()

    def cut(array: np.ndarray) -> np.ndarray:
        return sections(array, field.nodes.spacing, middle)

    def show(title: str, array: np.ndarray, limits: tuple[float, float], colors: str, grey: np.ndarray) -> None:
        covers = np.where(inside, np.where(grey, -1, np.nan), 2)
        axes = sheet.image(title, cut(array), limits, colors)
        axes.imshow(colormaps["gray"].with_extremes(under=_UNDETERMINED, over=_AIR)(cut(covers)), interpolation="none")

    for name in names:
        value, deviation = 100 * values[name].numpy(), 100 * deviations[name].numpy()
        limit = quantile([np.abs(value[inside])], PEAK)
        title = f"{titles(ndim)[name]} in %\nblue {-limit:.3g}, red {limit:+.3g}"
        show(title, value, (-limit, limit), "RdBu_r", ~(np.abs(value) > SURE * deviation))
    for name in names:
        deviation = 100 * deviations[name].numpy()
        limit = quantile([deviation[inside]], PEAK)
        title = f"Its standard deviation in %\npurple 0, yellow {limit:.3g}"
        show(title, deviation, (0, limit), "viridis", np.isnan(deviation))
    sheet.save(path)
