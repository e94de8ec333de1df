"""The files of a run folder."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.quality import quality
from lddmm_torch.app.schema import Config
from lddmm_torch.app.settings import given
from lddmm_torch.app.solve import Solution, as_array
from lddmm_torch.app.summary import draw_summary
from lddmm_torch.app.tables import write_text
from lddmm_torch.atomic import atomic_path

_STEMS = (
    *("reconstruction", "source", "uncertainty", "jacobian", "displacement", "inverse_displacement"),
    *("warped_labels", "warped_points", "result", "summary", "metrics", "report", "error", "baselines"),
)
_INPUTS = (
    *("file", "sinogram", "flats", "darks", "mask", "weights", "angles"),
    *("template", "template_scan", "target", "labels", "points"),
)


def protect_inputs(config: Config, folder: Path) -> None:
    """Refuse a folder in which an output could take the place of an input, or join a folder of slices."""
    names = [value for option, value in given(config.data).items() if option in _INPUTS]
    folder = folder.resolve()
    for name in (*names, config.geometry.vectors, config.initial):
        if not isinstance(name, str):
            continue
        path = Path(name).expanduser().resolve()
        if path == folder or (folder in path.parents and path.relative_to(folder).parts[0].split(".")[0] in _STEMS):
            raise ValueError(f"{name} is an input, and inputs are never overwritten; choose another hydra.run.dir.")


@contextmanager
def collect_warnings(texts: list[str]) -> Iterator[None]:
    """Add the warnings that are meant for users to `texts`, each once, in place of showing them."""
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, UserWarning):
            show(message, category, *place)
        elif str(message) not in texts:
            texts.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield


def save_array(path: Path, array: np.ndarray) -> None:
    with atomic_path(path) as scratch:
        np.save(scratch, array)


def _write_images(folder: Path, problem: Problem, solution: Solution, jacobian: np.ndarray, like: io.Image) -> None:
    result, deformation = solution.result, solution.result.deformation
    image = as_array(result.image)
    if io.write_image(folder / "reconstruction", image, like).suffix != ".npy":
        save_array(folder / "reconstruction.npy", image)
    result.save(folder / "result.npz")
    if result.source is not None:
        io.write_image(folder / "source", as_array(result.source), like, intensities=False)
    written = io.write_image(folder / "jacobian", jacobian, like, intensities=False)
    suffix = ".nii.gz" if ".nii" in written.suffixes else ".mha"
    for name, inverse in (("displacement", False), ("inverse_displacement", True)):
        field = as_array(deformation.displacement(inverse))
        io.write_displacement(folder / f"{name}{suffix}", field, like, solution.projector.pixel_size)
    if problem.labels is not None:
        labels = as_array(deformation.warp_labels(problem.labels.array.astype(np.int64)))
        io.write_image(folder / "warped_labels", labels, problem.labels, intensities=False)
    if problem.points is not None:
        io.write_points(folder / "warped_points.csv", as_array(deformation.points_to_result(problem.points)))


def report(metrics: dict[str, Any]) -> str:
    """The short summary of a run."""
    lines = [
        f"{metrics['status']} after {metrics['steps']} steps "
        f"and {metrics['solve_seconds']:.2f} s on {metrics['device']}",
        f"weight {metrics['weight']:.3g}, misfit {metrics['misfit']:.2%}, intensity scale "
        f"{metrics['intensity_scale']:.3g}, least Jacobian determinant {metrics['min_jacobian']:.3g}",
    ]
    if "psnr" in metrics:
        lines.append(
            f"PSNR {metrics['psnr']:.2f} dB and SSIM {metrics['ssim']:.3f}; "
            f"the template has {metrics['template_psnr']:.2f} dB and {metrics['template_ssim']:.3f}"
        )
    return "\n".join(lines + [f"warning: {text}" for text in metrics["warnings"]])


def heading(problem: Problem) -> str:
    """What is being reconstructed, and what was assumed while reading it."""
    return "\n".join([problem.case.description, *(f"note: {note}" for note in problem.notes)])


def write_outputs(
    folder: Path, config: Config, problem: Problem, solution: Solution, earlier_warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """Write the run folder and return its metrics. `metrics.json` comes last, and so marks a whole folder."""
    case, result, texts = problem.case, solution.result, list(earlier_warnings)
    like = problem.template_file or io.Image(case.template, solution.projector.pixel_size)
    for name in ("metrics.json", "error.txt"):
        (folder / name).unlink(missing_ok=True)
    jacobian, uncertainty = as_array(result.deformation.jacobian_determinant()), None
    with collect_warnings(texts):
        _write_images(folder, problem, solution, jacobian, like)
        if result.status != "interrupted":
            texts += result.diagnose()
            if config.uncertainty:
                uncertainty = as_array(result.uncertainty())
                io.write_image(folder / "uncertainty", uncertainty, like, intensities=False)

    scores = {}
    if case.target is not None and case.target.any():
        scores = quality(as_array(result.image), case.target)
        scores |= {f"template_{name}": value for name, value in quality(case.template, case.target).items()}
    metrics: dict[str, Any] = {
        "description": case.description,
        "status": str(result.status),
        "solve_seconds": solution.seconds,
        "resumed": solution.resumed,
        "steps": len(result.history),
        "device": str(result.image.device),
        **{name: float(getattr(result, name)) for name in ("weight", "misfit", "intensity_scale", "min_jacobian")},
        **scores,
        "notes": list(problem.notes),
        "warnings": texts,
    }
    draw_summary(folder / "summary.png", case, result, solution.projector.pixel_size, scores, jacobian, uncertainty)
    write_text(folder / "report.txt", f"{heading(problem)}\n{report(metrics)}")
    # JSON has no infinity, which is the PSNR of a perfect image.
    lost = {name: None for name, value in metrics.items() if isinstance(value, float) and not math.isfinite(value)}
    write_text(folder / "metrics.json", json.dumps(metrics | lost, indent=2))
    return metrics
