"""The files of a series' run folder. One frame's images are in memory at a time."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.companions import moved_labels, write_tracks
from lddmm_torch.app.errors import collect_warnings, dispensable
from lddmm_torch.app.metrics import solve_metrics, write_reports
from lddmm_torch.app.outputs import (
    best_image,
    images_to_show,
    length_unit,
    scores_of,
    write_result_image,
)
from lddmm_torch.app.patient.breathing import write_breathing
from lddmm_torch.app.patient.views import draw_views
from lddmm_torch.app.progress import counting
from lddmm_torch.app.report.layers import fit
from lddmm_torch.app.report.preview import Preview
from lddmm_torch.app.resolution import resolution
from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.curves import curves, strain_components
from lddmm_torch.app.series.pictures import draw_animation, draw_summary
from lddmm_torch.app.series.problem import SeriesProblem
from lddmm_torch.app.series.solve import SeriesSolution
from lddmm_torch.app.sizing import Extras, choose_extras, coarsened
from lddmm_torch.app.solve import as_array
from lddmm_torch.app.strain.measuring import measured
from lddmm_torch.app.strain.options import StrainConfig
from lddmm_torch.app.strain.series import StrainSeries
from lddmm_torch.app.tables import write_csv
from lddmm_torch.io.image_writer import series_writer
from lddmm_torch.separable import resize

Append = Callable[[np.ndarray], None]

_EVEN = 0.01  # intervals that differ by less than this share count as one
_SHOWN_VOXELS, _PHASES = 2**20, 10
_NO_PHASES = "a CT of this size gets no images of the phases unless asked; patient.phases=10 writes them"


def _stacked(frame: lt.Frame, problem: SeriesProblem, fields: bool) -> dict[str, np.ndarray]:
    """A frame's share of each 4D file, by the file's stem."""
    tensors = {"reconstruction": frame.image, "refined": frame.refined}
    if fields:
        strain = frame.strain()
        tensors |= {name: strain[entry] for name, entry in strain_components(len(strain)).items()}
        tensors["jacobian"] = frame.deformation.jacobian_determinant()
    arrays = {stem: as_array(tensor) for stem, tensor in tensors.items() if tensor is not None}
    if problem.whole.labels is not None:
        arrays["warped_labels"] = moved_labels(problem.whole.labels, frame.deformation)
    return arrays


def _writer(stem: Path, first: np.ndarray, times: Sequence[float], like: io.Image) -> AbstractContextManager[Append]:
    """The formats have room for one interval only, so uneven times stand in curves.csv alone."""
    steps = np.diff(times)
    interval = float(steps.mean()) if steps.size and np.allclose(steps, steps.mean(), rtol=_EVEN, atol=0) else None
    is_image = stem.name in ("reconstruction", "refined")
    dtype = np.float32 if first.dtype.kind == "f" else first.dtype
    return series_writer(stem, len(times), like, intensities=is_image, dtype=dtype, interval=interval)


def _write_frames(
    folder: Path, problem: SeriesProblem, solution: SeriesSolution, extras: Extras, options: StrainConfig
) -> tuple[Preview, list[dict[str, float]], dict[str, Any]]:
    """Write the 4D files and the strain; return what the page shows, each frame's scores, and the strain's metrics."""
    like, unit = problem.whole.template, length_unit(problem.whole)
    strains = StrainSeries(folder, problem.whole.file_shape, unit)
    measures = extras.strain and solution.series.status != "interrupted"
    series, targets, scores = solution.series, problem.targets, []
    count = 1 + extras.refine + (targets is not None)
    preview = Preview(series.template, solution.projector.pixel_size, unit, count, len(series))
    writers: dict[str, Append] = {}
    written = range(0, len(series), extras.every) if extras.every else range(0)
    times, shown = [series.times[index] for index in written], _for_showing(series, solution.projector.pixel_size)
    with ExitStack() as files:
        for index in counting(range(len(series)), "writing frame"):
            frame, target = series[index], None if targets is None else targets[index]
            is_written = index in written
            for stem, array in _stacked(frame, problem, extras.fields).items() if is_written else ():
                if stem not in writers:
                    own = problem.whole.labels if stem == "warped_labels" else None
                    writers[stem] = files.enter_context(_writer(folder / stem, array, times, own or like))
                writers[stem](array)
            strain = None
            if measures and (is_written or index in preview.shown):
                strain = measured(frame, options)
                strains.add(strain, index, frame.time)
            if index in preview.shown:
                with dispensable("A frame of report.html"):
                    images = images_to_show(frame if is_written or target is not None else shown[index], target)
                    preview.add(images, frame.deformation, index, frame.time, strain)
                    views = solution.sinograms[index], solution.weights[index], solution.projectors[index]
                    preview.add_views(*views, float(frame.intensity_scale))
            scores.append(scores_of(frame, problem.whole.case.template, target))
    return preview, scores, strains.finish(problem.whole.case.description)


def _for_showing(series: lt.Series, pixel_size: Sequence[float]) -> lt.Series:
    """The same on a grid that a page has room for, unless its frames are refined."""
    shape = fit(series.template.shape, pixel_size, _SHOWN_VOXELS)
    motion = replace(series.motion, modes=coarsened(series.motion.modes, shape))
    return series if series.changes else replace(series, template=resize(series.template, shape), motion=motion)


def _write_patient(folder: Path, config: Config, problem: SeriesProblem, solution: SeriesSolution) -> dict[str, Any]:
    """A scan has phases by default, and like the displacements they are left out for a large CT."""
    patient, case, series = problem.whole.patient, problem.whole.case, solution.series
    if patient is None or not patient.is_planned:
        return {}
    phases, is_small = config.patient.phases, choose_extras(replace(config, fields=None), case.template.shape).fields
    if phases is None:
        phases = _PHASES * (is_small and config.series.name in ("scan", "drawn"))
    fields = is_small if config.fields is None else config.fields
    metrics = write_breathing(folder, patient, series, solution.projector, phases, fields)
    frames = np.repeat(range(len(series)), problem.counts).tolist()
    with dispensable("views.png"):
        draw_views(
            folder / "views.png", patient, case, solution.projector, lambda view: series[frames[view]].deformation
        )
    return metrics | {"notes": [] if is_small or config.patient.phases is not None else [_NO_PHASES]}


def _sharp_time(config: Config, times: Sequence[float], extras: Extras) -> float | None:
    if config.series.image_time is None and config.series.name == "scan" and extras.every:
        return (times[0] + times[-1]) / 2
    return config.series.image_time


def _plotted(rows: Sequence[dict[str, float]], unit: str, ndim: int) -> dict[str, list[float]]:
    titles = {
        "mean_motion": (f"Mean motion in {unit}", 1),
        "volume_change": (f"{'Volume' if ndim == 3 else 'Area'} change in %", 100),
        "misfit": ("Misfit in %", 100),
    }
    return {title: [factor * row[column] for row in rows] for column, (title, factor) in titles.items()}


def _mean(rows: Sequence[dict[str, float]], column: str) -> float:
    """Over the frames that have a value."""
    return float(np.mean([row[column] for row in rows if not math.isnan(row.get(column, math.nan))]))


def series_extras(config: Config, problem: SeriesProblem) -> Extras:
    """`every` is 0 for no 4D files: a few frames of a breathing patient say less than the mid-position and phases."""
    shape, patient = problem.whole.case.template.shape, problem.whole.patient
    extras = choose_extras(config, shape, len(problem.counts))
    if (
        extras.every == 1
        or config.series.every
        or not (config.series.name == "scan" and patient and patient.is_planned)
    ):
        return extras
    whole = choose_extras(replace(config, series=replace(config.series, every=1)), shape, len(problem.counts))
    note = f"a scan of this size gets no 4D files unless asked; series.every={extras.every} keeps each near 2 GB"
    return replace(whole, every=0, notes=(*whole.notes, note))


def write_series_outputs(
    folder: Path,
    config: Config,
    problem: SeriesProblem,
    solution: SeriesSolution,
    extras: Extras,
    earlier_warnings: Sequence[str],
) -> dict[str, Any]:
    """Write the run folder and return its metrics."""
    series, whole, texts = solution.series, problem.whole, list(earlier_warnings)
    like, sharp_time = whole.template, _sharp_time(config, series.times, extras)
    with collect_warnings(texts):
        series.save(folder / "series.npz")
        if sharp_time is not None:
            write_result_image(folder / "sharp", best_image(series.at(sharp_time)), like)
        of_patient = _write_patient(folder, config, problem, solution)
        preview, scores, of_strain = _write_frames(folder, problem, solution, extras, config.strain)
        if whole.points is not None:
            write_tracks(folder / "tracks.csv", whole, as_array(series.tracks(whole.points)), series.times)
        texts += series.diagnose()
    rows = [
        row | score
        for row, score in zip(curves(series, problem.counts, solution.projector.pixel_size), scores, strict=True)
    ]
    write_csv(folder / "curves.csv", rows)

    metrics = {
        "description": whole.case.description,
        **solve_metrics(series, solution.seconds, solution.resumed, series.template.device),
        "frames": len(series),
        "rank": series.rank,
        "resolution": resolution(config, whole, series.history, series[0].deformation),
        "misfit": _mean(rows, "misfit"),
        "intensity_scale": _mean(rows, "intensity_scale"),
        "min_jacobian": min(series.min_jacobians),
        **({} if sharp_time is None else {"image_time": sharp_time}),
        **{name: _mean(scores, name) for name in max(scores, key=len)},
        **of_strain,
        **of_patient,
        "findings": [asdict(finding) for finding in series.findings],
        "notes": [*whole.notes, *extras.notes, *of_patient.get("notes", ())],
        "warnings": texts,
    }
    plotted = _plotted(rows, length_unit(whole), series.template.ndim)
    for title, values in plotted.items():
        preview.add_curve(title, series.times, values)
    placement, point = None, [0.5] * series.template.ndim
    if whole.patient is not None:
        placement, focus = whole.patient.placement, whole.patient.focus(series[0].deformation)
        point = (np.add(focus, 0.5) / placement.shape).tolist()
    extent = np.multiply(series.template.shape, solution.projector.pixel_size).tolist()
    with collect_warnings(texts):
        with dispensable("summary.png"):
            draw_summary(
                folder / "summary.png", whole.case.description, preview, extent, series.times, plotted, placement, point
            )
        with dispensable("animation.gif"):
            draw_animation(folder / "animation.gif", preview, series, problem.counts, extent)
    write_reports(folder, config, metrics, lambda: preview)
    return metrics
