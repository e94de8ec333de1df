"""From the options to a series: all its views as one problem, and how they fall into frames."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lddmm_torch import datasets, io
from lddmm_torch.api.frames import check_times
from lddmm_torch.app.patient.preset import drawn_patient
from lddmm_torch.app.problem import Problem, load_problem
from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.columns import for_each_frame, frame_means
from lddmm_torch.app.series.readers import FrameReader
from lddmm_torch.app.settings import given, only
from lddmm_torch.datasets import breathing
from lddmm_torch.io.formats import open_array
from lddmm_torch.tomography import ParallelBeam

_ALWAYS = ("times", "times_key", "signal", "signal_key", "image_time", "every")
_OPTIONS = {
    "stack": _ALWAYS,
    "folders": _ALWAYS,
    "scan": (*_ALWAYS, "views_per_frame"),
    "drawn": (*_ALWAYS, "views_per_frame", "motion", "frames"),
}
_MOST_PHASES = 50
# A series chooses its own model and grids.
_FOR_ONE_SCAN = (
    *("distance", "regularizer", "solver", "discretization"),
    *("affine", "source", "uncertainty", "initial"),
)


@dataclass(frozen=True)
class SeriesProblem:
    """`whole` has all views in a row, of which frame k takes the next `counts[k]`. `targets` only serve for scoring."""

    whole: Problem
    counts: list[int]
    times: np.ndarray
    signal: np.ndarray | None
    targets: np.ndarray | None

    @property
    def cuts(self) -> list[slice]:
        ends = np.cumsum(self.counts).tolist()
        return [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]


def check_series_settings(config: Config) -> None:
    """Refuse the options that this run would ignore, be it a series or not."""
    name, options = config.series.name, given(config.series)
    if config.patient.phases is not None and not (name and 0 <= config.patient.phases <= _MOST_PHASES):
        raise ValueError(f"patient.phases is for a series, such as series=scan, and from 0 to {_MOST_PHASES}.")
    if name is None:
        only(options, (), "series", "a single scan (series=stack, folders or scan makes it a series)")
        return
    if name not in _OPTIONS:
        raise ValueError(f"series must be one of {', '.join(_OPTIONS)}, not {name}.")
    only(options, _OPTIONS[name], "series", f"series={name}")
    only(given(config.pde), (), "pde", "a series")
    unused = [option for option in _FOR_ONE_SCAN if getattr(config, option) != getattr(Config(), option)]
    unused += ["baselines.enabled"] * config.baselines.enabled
    unused += ["data=full_scan"] * (config.data.source == "full_scan")
    if unused:
        raise ValueError(f"{unused[0]} does not apply to a series; leave it out.")
    if options.get("every", 1) < 1:
        raise ValueError(f"series.every must be at least 1, not {options['every']}.")
    if name in ("stack", "folders") and config.data.sinogram is None:
        raise ValueError(f"series={name} needs data.sinogram, the {'file' if name == 'stack' else 'folder'} of frames.")


def _breathing(config: Config) -> tuple[Problem, list[int], np.ndarray]:
    """The drawn patient, and the time of each frame."""
    data, series = config.data, config.series
    only(given(data), ("source", "case", "size", "seed", "angles_endpoint"), "data", "the breathing thorax")
    only(given(series), (*_ALWAYS, "frames"), "series", "the breathing thorax")
    only(given(config.geometry), (), "geometry", "series=drawn")
    breaths = breathing.Breathing.at_random(breathing.VIEWS if series.frames is None else series.frames, data.seed)
    case = breathing.breathing_case(breathing.SIZE if data.size is None else data.size, breaths, data.seed)
    case, template, patient = drawn_patient(case, config.patient)
    return Problem(case, template, patient=patient), [1] * len(breaths.times), breaths.times


def _drawn(config: Config) -> tuple[Problem, list[int], np.ndarray]:
    data, series = config.data, config.series
    only(given(data), ("source", "size", "noise", "seed", "angles_endpoint"), "data", "series=drawn")
    for group in ("geometry", "patient"):
        only(given(getattr(config, group)), (), group, "series=drawn")
    for option, value in (("data.size", data.size), ("series.views_per_frame", series.views_per_frame)):
        if not isinstance(value, int | None):
            raise ValueError(f"{option} must be one whole number for series=drawn, not {value}.")
    choices: dict[str, Any] = {"motion": series.motion, "frames": series.frames, "views": series.views_per_frame}
    choices |= {"size": data.size, "noise": data.noise, "seed": data.seed}
    drawn = datasets.moving_object(**{name: value for name, value in choices.items() if value is not None})
    frames, views, bins = drawn.sinograms.shape
    geometry = ParallelBeam(drawn.angles_deg.ravel(), bins)
    description = "a moving stand-in drawn by lddmm_torch"
    case = io.Case(drawn.template, drawn.sinograms.reshape(-1, bins), geometry, description=description)
    return Problem(case, points=drawn.points), [views] * frames, drawn.targets


def _cut(total: int, views_per_frame: Any) -> list[int]:
    """The number of views in each frame of a continuous scan. The last frame takes the rest."""
    counts = views_per_frame if isinstance(views_per_frame, list) else [views_per_frame]
    if not counts or not all(type(count) is int and count > 0 for count in counts):
        raise ValueError(f"series.views_per_frame must be a positive whole number, or a list, not {views_per_frame}.")
    if isinstance(views_per_frame, list):
        if sum(counts) != total:
            raise ValueError(f"series.views_per_frame adds up to {sum(counts)} views, and the scan has {total}.")
        return counts
    if views_per_frame > total:
        raise ValueError(f"series.views_per_frame is {views_per_frame}, and the scan has only {total} views.")
    return [min(views_per_frame, total - start) for start in range(0, total, views_per_frame)]


def _read_targets(path: str, shape: tuple[int, ...]) -> np.ndarray:
    stored = open_array(path)
    if stored.shape != shape:
        raise ValueError(
            f"{path} is {stored.shape}; the data.target of this series is {shape}, an image for each frame."
        )
    return stored.read()


def _read(config: Config) -> tuple[Problem, list[int], np.ndarray | None]:
    target, series = config.data.target, config.series
    config = replace(config, data=replace(config.data, target=None))
    if series.name == "scan":
        whole = load_problem(config)
        counts = _cut(len(whole.case.sinogram), 1 if series.views_per_frame is None else series.views_per_frame)
    else:
        reader = FrameReader()
        whole = load_problem(config, reader.stack if series.name == "stack" else reader.folders)
        counts = reader.counts
    return whole, counts, None if target is None else _read_targets(target, (len(counts), *whole.case.template.shape))


def load_series(config: Config) -> SeriesProblem:
    """Read and check all that the options name."""
    series, times, targets = config.series, None, None
    if series.name == "drawn" and config.data.case == "thorax":
        whole, counts, times = _breathing(config)
    else:
        whole, counts, targets = _drawn(config) if series.name == "drawn" else _read(config)
    if config.patient.phases is not None and not (whole.patient and whole.patient.is_planned):
        raise ValueError("patient.phases needs patient.plan, patient.isocenter or patient.structures.")
    if series.times is not None:
        times = for_each_frame(series.times, series.times_key, "times", counts)[:, 0]
        check_times(times, len(counts))
    elif series.name == "scan":
        times = frame_means(np.arange(sum(counts)), counts)
    elif times is None:
        times = np.arange(len(counts), dtype=float)
    signal = None if series.signal is None else for_each_frame(series.signal, series.signal_key, "signal", counts)
    if series.image_time is not None and not times.min() <= series.image_time <= times.max():
        raise ValueError(f"series.image_time is {series.image_time:g}; choose one from {times[0]:g} to {times[-1]:g}.")
    case = replace(whole.case, target=None, description=f"{len(counts)} frames; {whole.case.description}")
    views = " to ".join(map(str, sorted({min(counts), max(counts)})))
    note = f"a frame has {views} view{'s' * (views != '1')}, and the times run from {times[0]:.12g} to {times[-1]:.12g}"
    return SeriesProblem(replace(whole, case=case, notes=(*whole.notes, note)), counts, times, signal, targets)
