"""summary.png: one run at a glance."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch.app.drawing import Sheet, value_range
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.app.quality import best_factor
from lddmm_torch.app.report.layers import fit
from lddmm_torch.app.sizing import coarsened
from lddmm_torch.app.solve import as_array
from lddmm_torch.io import Case

_GRID_LINES = 17
_POINTS_PER_LINE = 65
_JACOBIAN_CELLS = 128**3  # the determinant is smooth, so a panel would show no more of a finer one


def grid_lines(deformation: lt.Deformation, shape: tuple[int, ...], slice_index: int, count: int) -> np.ndarray:
    """Where a regular grid on (one slice of) the template goes: (lines, points, 2), as row and column indices."""
    across, along = np.meshgrid(np.linspace(0, 1, count), np.linspace(0, 1, _POINTS_PER_LINE), indexing="ij")
    lines = np.concatenate([np.stack([across, along], -1), np.stack([along, across], -1)]) * (np.array(shape[-2:]) - 1)
    if len(shape) == 3:
        lines = np.insert(lines, 0, slice_index, axis=-1)
    moved = as_array(deformation.points_to_result(lines.reshape(-1, len(shape))))
    return moved.reshape(lines.shape)[..., -2:]


def _growth(
    deformation: lt.Deformation, pixel_size: Sequence[float], point: Sequence[int]
) -> tuple[np.ndarray, list[float], list[int]]:
    """The binary logarithm of the Jacobian determinant on a grid of its own, with that grid's pixel size and point."""
    shape = fit(deformation.grid.shape, pixel_size, _JACOBIAN_CELLS)
    ratios = np.divide(deformation.grid.shape, shape)
    determinant = as_array(coarsened(deformation, shape).jacobian_determinant())
    return np.log2(determinant.clip(min=1 / 4)), (ratios * pixel_size).tolist(), (point // ratios).astype(int).tolist()


def _convergence(axes: Axes, history: Sequence[lt.Step]) -> None:
    """The misfit after each step, in one color for each level."""
    for level in dict.fromkeys(step.level for step in history):
        numbers = [number for number, step in enumerate(history, 1) if step.level == level]
        steps = [history[number - 1] for number in numbers]
        axes.plot(numbers, [step.misfit for step in steps], ".-", label="×".join(map(str, steps[-1].shape)))
    if history:
        axes.legend(fontsize=8, frameon=False)
    axes.set_ylim(bottom=0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=axis is axes.xaxis))
        axis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    axes.tick_params(labelsize=8)


def draw_summary(
    path: Path,
    case: Case,
    result: lt.Result,
    pixel_size: Sequence[float],
    scores: dict[str, float],
    uncertainty: Tensor | None,
    patient: Patient | None = None,
) -> None:
    """Volumes are cut through the peak of the source, else through a patient's target, else through their middle."""
    image = as_array(result.image)
    source = None if result.source is None else as_array(result.source)
    point = [size // 2 for size in image.shape] if patient is None else patient.focus(result.deformation)
    if source is not None and source.any():
        point = [int(index) for index in np.unravel_index(np.abs(source).argmax(), source.shape)]
    refined = None if result.refined is None else as_array(result.refined)
    best = image if refined is None else refined
    count = 6 + sum(2 for pair in (refined, case.target) if pair is not None)
    count += sum(1 for single in (source, uncertainty) if single is not None)
    sheet = Sheet(
        count, (count + 1) // 2 if count <= 10 else 4, case.description, patient.placement if patient else None
    )
    gray = float(case.template.min()), value_range(case.template, best)[1]

    def show(title: str, array: np.ndarray, limits: tuple[float, float] = gray, colors: str = "gray") -> None:
        sheet.sections(title, array, pixel_size, point, limits, colors)

    def show_signed(title: str, array: np.ndarray, limit: float) -> None:
        show(f"{title}\nblue {-limit:.3g}, red {limit:+.3g}", array, (-limit, limit), "RdBu_r")

    def scored(title: str, prefix: str = "") -> str:
        return f"{title}\n{scores[prefix + 'psnr']:.1f} dB, SSIM {scores[prefix + 'ssim']:.3f}" if scores else title

    if refined is not None:
        show(scored("Refined image", "refined_"), refined)
        show_signed("Refined minus deformed template", refined - image, (gray[1] - gray[0]) / 3)
    show(scored("Template", "template_"), case.template)
    sinogram = case.sinogram if case.weights is None else np.where(case.weights > 0, case.sinogram, np.nan)
    if sinogram.ndim == 3:
        sheet.sinogram(f"Sinogram, {len(sinogram)} views\nmiddle detector row", sinogram[:, sinogram.shape[1] // 2])
    else:
        sheet.sinogram(f"Sinogram, {len(sinogram)} views", sinogram)
    show(scored("Reconstruction" if refined is None else "Deformed template"), image)
    if case.target is not None:
        truth = case.target / (factor := best_factor(best, case.target) or 1.0)
        show("Truth" if abs(factor - 1) < 0.05 else f"Truth\nshown {1 / factor:.3g} times as bright", truth)

    plane = image[point[0]] if image.ndim == 3 else image
    title = "Deformed grid" + (f" of slice {point[0]}" if image.ndim == 3 else "")
    axes = sheet.image(title, plane, (gray[0], 1.5 * gray[1] - 0.5 * gray[0]), aspect=pixel_size[-2] / pixel_size[-1])
    lines = grid_lines(result.deformation, image.shape, point[0], _GRID_LINES)[..., ::-1]
    axes.add_collection(LineCollection(list(lines), colors="gold", linewidths=0.6), autolim=False)
    title = f"Jacobian determinant, least {result.min_jacobian:.2f}\nblue ¼, red 4, on the template"
    sheet.sections(title, *_growth(result.deformation, pixel_size, point), (-2, 2), "RdBu_r")
    _convergence(sheet.axes(f"Misfit after each step\n{result.status}", margin=0.4), result.history)

    if case.target is not None:
        show_signed(
            f"{'Reconstruction' if refined is None else 'Refined'} minus truth", best - truth, (gray[1] - gray[0]) / 3
        )
    if source is not None:
        # Not stretched below a quarter of the contrast, or a source of next to nothing would look like a finding.
        show_signed("Source z: what the template lacks", source, max(np.abs(source).max(), (gray[1] - gray[0]) / 4))
    if uncertainty is not None:
        peak = float(uncertainty.max())
        show(f"Standard deviation\nblack 0, yellow {peak:.3g}", as_array(uncertainty), (0.0, peak), "inferno")
    sheet.save(path)
