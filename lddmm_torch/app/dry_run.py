"""What a run would reconstruct from, as text and as a picture, before any solve."""

from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.drawing import Sheet, value_range
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.raw_counts import project_template
from lddmm_torch.app.scanner import field_of_view
from lddmm_torch.io.scanners.orbit import poses
from lddmm_torch.io.selection import view_indices
from lddmm_torch.tomography import VectorBeam

_SHOWN_VIEWS = 4
_SINOGRAM_VIEWS = 64
_LISTED_ANGLES = 12


def dry_run(problem: Problem, folder: Path) -> str:
    """Write `dry_run.png` into `folder`, and return the account."""
    case = problem.case
    count = len(case.sinogram)
    views = view_indices(min(count, _SINOGRAM_VIEWS if case.template.ndim == 2 else _SHOWN_VIEWS), count, None)
    measured, expected = case.sinogram[views].astype(float), project_template(case, views).astype(float)
    if case.weights is not None:
        measured[case.weights[views] == 0] = np.nan
    valid = np.isfinite(measured)
    power = expected[valid] @ expected[valid]
    scale = measured[valid] @ expected[valid] / power if power else 0.0
    misfit = np.linalg.norm((measured - scale * expected)[valid]) / (np.linalg.norm(measured[valid]) or 1.0)
    if valid.any():
        _draw(folder / "dry_run.png", case, views, measured, scale * expected)
    fit = f"as it stands, times {scale:.3g}, it misses {len(views)} of the views by {misfit:.1%}"
    lines = {**_facts(case), "template's fit": fit if power else "no ray meets it"}
    width = max(map(len, lines))
    account = [f"  {name:{width}}  {text}" for name, text in lines.items()]
    return "\n".join(
        [*account, "Nothing was solved. dry_run.png shows the template's projections beside the measured."]
    )


def _numbers(values: Any, between: str = " x ") -> str:
    return between.join(f"{value + 0.0:.4g}" for value in np.ravel(values))


def _facts(case: io.Case) -> dict[str, str]:
    geometry: Any = case.geometry
    pixel_size = np.broadcast_to(case.pixel_size, case.template.ndim)
    left_out = "" if case.weights is None else f"; {np.mean(case.weights == 0):.1%} are left out"
    facts = {
        "template": f"{_numbers(case.template.shape)} pixels of {_numbers(pixel_size)}, "
        f"values {_numbers(value_range(case.template), ' to ')}",
        "scan": f"{len(case.sinogram)} views of {_numbers(geometry.detector_shape)} bins, "
        f"line integrals {_numbers(value_range(case.sinogram), ' to ')}{left_out}",
    }
    if isinstance(geometry, VectorBeam):
        source, center, column_step, _ = np.moveaxis(poses(geometry), 1, 0)
        sizes = [np.linalg.norm(vector, axis=1).mean() for vector in (column_step, source, center - source)]
        facts["geometry"] = f"{geometry.beam} beam by free vectors, bins of {sizes[0]:.4g}"
        if geometry.beam == "cone":
            facts["geometry"] += f", source {sizes[1]:.4g} from the axis and {sizes[2]:.4g} from the detector"
    else:
        facts["geometry"] = (
            f"{type(geometry).__name__}, detector_spacing {_numbers(geometry.detector_spacing)}, "
            f"detector_offset {_numbers(geometry.detector_offset, ', ')}"
        )
        if hasattr(geometry, "source_distance"):
            facts["geometry"] += (
                f", source_distance {geometry.source_distance:.4g}, detector_distance {geometry.detector_distance:.4g}"
                f" (magnification {1 + geometry.detector_distance / geometry.source_distance:.3g})"
            )
        angles = geometry.angles_deg
        facts["angles in degrees"] = _numbers(angles[:_LISTED_ANGLES], ", ")
        facts["angles in degrees"] += f", ... {angles[-1]:.4g}" * (len(angles) > _LISTED_ANGLES)
    if case.isocenter is not None:
        facts["isocenter"] = f"{_numbers(case.isocenter, ', ')} from the template's middle"
    extent = (pixel_size * case.template.shape)[[0, -1][3 - case.template.ndim :]]
    facts["field of view"] = f"{_numbers(field_of_view(geometry))} at the axis; the template spans {_numbers(extent)}"
    return facts


def _draw(path: Path, case: io.Case, views: np.ndarray, measured: np.ndarray, expected: np.ndarray) -> None:
    """A column for each view shown: its pictures in 3D, and its profile. In 2D the sinograms come first."""
    angles = getattr(case.geometry, "angles_deg", None)
    names = [f"view {view}" + ("" if angles is None else f" at {angles[view]:.4g}°") for view in views]
    limits = value_range(measured, expected)
    half = (limits[1] - limits[0]) / 2
    panels = (("measured", measured, limits, "gray"), ("template", expected, limits, "gray"))
    panels += (("measured - template", measured - expected, (-half, half), "RdBu_r"),)  # type: ignore[assignment]
    if case.template.ndim == 2:
        shown = np.unique(np.linspace(0, len(views), len(panels), endpoint=False).astype(int))
        sheet = Sheet(len(panels) + len(shown), len(panels), case.description)
        for title, array, bounds, colors in panels:
            sheet.image(f"{title}, a view a row", array, bounds, colors, aspect=array.shape[1] / len(array))
    else:
        shown = np.arange(len(views))
        sheet = Sheet((len(panels) + 1) * len(shown), len(shown), case.description)
        column_step, row_step = np.linalg.norm(poses(case.geometry)[0, 2:], axis=1)
        for title, array, bounds, colors in panels:
            for name, view in zip(names, array, strict=True):
                sheet.image(f"{title}, {name}", view, bounds, colors, aspect=row_step / column_step)
    for index in shown:
        axes = sheet.axes(names[index] + ", middle row" * (case.template.ndim == 3), margin=0.4)
        for title, array, _, _ in panels[:2]:
            lines = np.atleast_2d(array[index])
            axes.plot(lines[len(lines) // 2], label=title, linewidth=1.2)
        axes.tick_params(labelsize=7)
        if index == 0:
            axes.legend(fontsize=7)
    sheet.save(path)
