"""The figures of the paper's section 5, from the rows that were run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lddmm_torch.app.drawing import Sheet, mosaic, value_range
from lddmm_torch.app.rows import Row
from lddmm_torch.io import Case


@dataclass(frozen=True)
class Panel:
    """A finished row."""

    name: str
    row: Row
    case: Case
    image: np.ndarray
    metrics: dict[str, float]


def _title(panel: Panel, with_case: bool) -> str:
    row, metrics = panel.row, panel.metrics
    model = row.case if with_case else f"{row.pde}, {row.distance.upper()}"
    return (
        f"{model}, {row.regularizer.replace('_', ' ')}: {metrics['psnr']:.1f} dB\n"
        f"paper-style SSIM {metrics['paper_ssim']:.3f}, published {row.published_ssim:.3f}"
    )


def _draw(path: Path, panels: list[Panel]) -> None:
    """The data in the first row and the reconstructions below, all in one gray scale."""
    case = panels[0].case
    known = {"Template": case.template} | ({} if case.target is None else {"Truth": case.target})
    sheet = Sheet(3 + len(panels), 4 if len(panels) == 1 else 3, case.description)
    gray = value_range(*known.values())
    for title, image in known.items():
        sheet.image(title, mosaic(image), gray)
    title = f"Sinogram, {len(case.sinogram)} views"
    if case.sinogram.ndim == 3:
        sheet.image(title, mosaic(case.sinogram), value_range(case.sinogram))
    else:
        sheet.sinogram(title, case.sinogram)
    several_cases = len({panel.row.case for panel in panels}) > 1
    for panel in panels:
        sheet.image(_title(panel, several_cases), mosaic(panel.image), gray)
    sheet.save(path)


def draw_figures(folder: Path, panels: list[Panel]) -> None:
    """One PNG for each pair of images, named by the first word of its rows."""
    figures: dict[str, list[Panel]] = {}
    for panel in panels:
        figures.setdefault(panel.name.split("_")[0], []).append(panel)
    for name, members in figures.items():
        _draw(folder / f"{name}.png", members)
