"""The files of a run folder."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.companions import write_moved
from lddmm_torch.app.errors import collect_warnings, dispensable
from lddmm_torch.app.large.deforming import write_deformed
from lddmm_torch.app.mending import with_options
from lddmm_torch.app.metrics import solve_metrics, write_reports
from lddmm_torch.app.patient.outputs import write_patient
from lddmm_torch.app.patient.views import draw_views
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.quality import best_factor, quality
from lddmm_torch.app.report.preview import DEFORMED, DEVIATION, REFINED, SOURCE, TRUTH, Preview
from lddmm_torch.app.resolution import resolution
from lddmm_torch.app.schema import Config
from lddmm_torch.app.sizing import choose_extras
from lddmm_torch.app.solve import Solution, as_array
from lddmm_torch.app.strain.figures import figures_of, write_figures
from lddmm_torch.app.strain.files import write_field
from lddmm_torch.app.strain.measuring import measured
from lddmm_torch.app.strain.picture import draw_strain
from lddmm_torch.app.summary import draw_summary
from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.displacement import displacement_suffix
from lddmm_torch.tensors import to_tensor


def save_array(path: Path, array: np.ndarray) -> None:
    with atomic_path(path) as scratch:
        np.save(scratch, array)


def length_unit(problem: Problem) -> str:
    if problem.template_file and problem.template_file.frame and problem.template_file.frame.spacing is not None:
        return "mm"
    return "pixels" if np.all(np.equal(problem.header.pixel_size or 1, 1)) else "the unit of the pixel size"


def write_result_image(stem: Path, image: Tensor, like: io.Image) -> Path:
    """In the template's format, and always as `.npy`."""
    written = io.write_image(stem, as_array(image), like)
    if written.suffix != ".npy":
        save_array(stem.with_suffix(".npy"), as_array(image))
    return written


def _fitted(solution: Solution) -> lt.Projector:
    """The projector with the refined geometry, if there is one."""
    projector, vectors = solution.projector, solution.result.geometry_vectors
    if vectors is None:
        return projector
    geometry = replace(projector.geometry.to_vectors(), vectors=as_array(vectors))
    return projector._with(geometry=geometry, backend="torch")


def _write_vectors(path: Path, beam: lt.VectorBeam) -> None:
    header = f"For geometry=vectors geometry.beam={beam.beam}: the kept views, on the detector as binned and cut."
    with atomic_path(path) as scratch:
        np.savetxt(scratch, beam.vectors, "%.9g", header=header)


def _write_fields(folder: Path, solution: Solution, like: io.Image) -> None:
    deformation = solution.result.deformation
    determinant = as_array(deformation.jacobian_determinant())
    io.write_image(folder / "jacobian", determinant, like, intensities=False)
    suffix = displacement_suffix(like)
    for name, inverse in (("displacement", False), ("inverse_displacement", True)):
        field = as_array(deformation.displacement(inverse))
        io.write_displacement(folder / f"{name}{suffix}", field, like, solution.projector.pixel_size)


def _write_images(folder: Path, config: Config, problem: Problem, solution: Solution, like: io.Image) -> Path:
    """Return the path of the reconstruction."""
    result = solution.result
    result.save(folder / "result.npz")
    only_moves = config.pde.name == "transport" and result.source is None
    if problem.original and only_moves and result.status != "interrupted":
        written = write_deformed(
            folder / "reconstruction", problem.original.stored, problem.original, result.deformation
        )
    else:
        written = write_result_image(folder / "reconstruction", result.image, like)
    if result.refined is not None:
        write_result_image(folder / "refined", result.refined, like)
    if result.geometry_vectors is not None:
        _write_vectors(folder / "refined_geometry.txt", _fitted(solution).geometry.to_vectors())
    if result.source is not None:
        io.write_image(folder / "source", as_array(result.source), like, intensities=False)
    write_moved(folder, problem, result.deformation)
    return written


def _write_strain(folder: Path, problem: Problem, strain: lt.StrainField) -> dict[str, Any]:
    """Return its figures."""
    figures = figures_of(strain, length_unit(problem))
    write_field(folder / "strain", strain, problem.file_shape)
    write_figures(folder, [figures])
    with dispensable("strain.png"):
        draw_strain(folder / "strain.png", strain, problem.case.description)
    return figures


def best_image(result: lt.Result | lt.Frame) -> Tensor:
    return result.image if result.refined is None else result.refined


def scores_of(result: lt.Result | lt.Frame, template: np.ndarray, target: np.ndarray | None) -> dict[str, float]:
    """The quality of each image, if the truth is known."""
    if target is None or not target.any():
        return {}
    images = {"": as_array(result.image), "template_": template}
    if result.refined is not None:
        images["refined_"] = as_array(result.refined)
    return {prefix + name: score for prefix in images for name, score in quality(images[prefix], target).items()}


def images_to_show(result: lt.Result | lt.Frame, target: np.ndarray | None) -> dict[str, Tensor]:
    """By their names in a `Preview`, and all in the template's intensities."""
    images = {DEFORMED: result.image}
    if result.refined is not None:
        images[REFINED] = result.refined
    if target is not None:
        images[TRUTH] = to_tensor(target / (best_factor(as_array(best_image(result)), target) or 1.0)).to(result.image)
    return images


def _preview(
    problem: Problem, solution: Solution, uncertainty: Tensor | None, strain: lt.StrainField | None
) -> Preview:
    case, result = problem.case, solution.result

    def tensor(array: np.ndarray) -> Tensor:
        return to_tensor(array).to(result.image)

    maps = {SOURCE: result.source, DEVIATION: uncertainty}
    images = images_to_show(result, case.target) | {name: image for name, image in maps.items() if image is not None}
    preview = Preview(tensor(case.template), solution.projector.pixel_size, length_unit(problem), len(images))
    preview.add(images, result.deformation, strain=strain)
    weights = None if case.weights is None else tensor(case.weights)
    preview.add_views(tensor(case.sinogram), weights, _fitted(solution), float(result.intensity_scale))
    if result.findings:
        preview.notes.append("The residuals are those of plain projections, and still hold what the findings explain.")
    return preview


def write_outputs(
    folder: Path, config: Config, problem: Problem, solution: Solution, earlier_warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """Write the run folder and return its metrics."""
    case, result, texts = problem.case, solution.result, list(earlier_warnings)
    like = problem.template
    extras, uncertainty, trust = choose_extras(config, problem.file_shape), None, math.nan
    of_patient: dict[str, Any] = {}
    strain, of_strain = None, {}
    with collect_warnings(texts):
        written = _write_images(folder, config, problem, solution, like)
        if problem.patient is not None:
            fitted, shown = _fitted(solution), as_array(best_image(result))
            of_patient = write_patient(folder, problem.patient, result.deformation, fitted, written, shown)
            with dispensable("views.png"):
                draw_views(folder / "views.png", problem.patient, case, fitted, lambda _: result.deformation)
        if extras.fields:
            _write_fields(folder, solution, like)
        if result.status != "interrupted":
            texts += [with_options(line, config, problem) for line in result.diagnose()]
            trust = result.trust()
            if extras.strain:
                strain = measured(result, config.strain)
                of_strain = {"strain": _write_strain(folder, problem, strain)}
            if config.uncertainty:
                uncertainty = result.uncertainty()
                io.write_image(folder / "uncertainty", as_array(uncertainty), like, intensities=False)

    scores = scores_of(result, case.template, case.target)
    metrics: dict[str, Any] = {
        "description": case.description,
        **solve_metrics(result, solution.seconds, solution.resumed, result.image.device),
        **{name: float(getattr(result, name)) for name in ("weight", "misfit", "intensity_scale", "min_jacobian")},
        "resolution": resolution(config, problem, result.history, result.deformation),
        "trust": trust,
        **scores,
        **of_patient,
        **of_strain,
        "findings": [asdict(finding) for finding in result.findings],
        "notes": [*problem.notes, *extras.notes],
        "warnings": texts,
    }
    with collect_warnings(texts), dispensable("summary.png"):
        pixel_size = solution.projector.pixel_size
        draw_summary(folder / "summary.png", case, result, pixel_size, scores, uncertainty, problem.patient)
    write_reports(folder, config, metrics, lambda: _preview(problem, solution, uncertainty, strain))
    return metrics
