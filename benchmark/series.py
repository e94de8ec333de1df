"""The time and accuracy of series."""

import statistics
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lddmm_torch as lt
from benchmark.timing import timed
from lddmm_torch import datasets
from lddmm_torch.datasets.moving import GOLDEN_ANGLE_DEG

Rows = list[dict[str, Any]]

WATER, PHOTONS, EXPOSURE_SPREAD = 0.02, 1e5, 0.02  # 1/mm; in a bin; of each view
IN_BEAM = 85.0  # mm from the isocenter, along the axis


def series_times(quick: bool, data: Path | None) -> Rows:
    """A live frame, and if `data` has them, the measured gel and the breathing thorax."""
    rows = [_live(32 if quick else 256)]
    if data is not None and not quick:
        rows += [_gel(data / "measured" / "gel.npz", views) for views in (3, 6, 12)]
        rows.append(_breathing(data / "patients" / "breathing.npz"))
    return rows


def _psnr(images: Iterable[Any], targets: np.ndarray) -> float:
    """The mean over the frames."""
    pairs = zip(images, targets, strict=True)
    return statistics.mean(float(10 * np.log10(t.max() ** 2 / np.mean((np.asarray(i) - t) ** 2))) for i, t in pairs)


def _refined(series: lt.Series) -> Iterable[Any]:
    return (frame.intensity_scale * frame.refined for frame in series if frame.refined is not None)


def _track_error(series: lt.Series, truth: datasets.MovingObject) -> float:
    return float(np.linalg.norm(series.tracks(truth.points).numpy() - truth.tracks, axis=-1).mean())


def _live(size: int) -> dict[str, Any]:
    truth = datasets.moving_object("squeeze", size, frames=max(size // 6, 4))
    live, projector = lt.LiveSeries(truth.template), truth.projector()

    def add(index: int) -> torch.Tensor:
        return live.add(truth.sinograms[index], projector.select(index)).image

    seconds = statistics.median(timed(partial(add, index))[0] for index in range(len(truth.times)))
    return {
        "case": f"live frame, {size}²",
        "seconds": seconds,
        "score": _track_error(live.series(), truth),
        "unit": "px",
    }


def _gel(path: Path, count: int) -> dict[str, Any]:
    """The first frame's reference is the template. Each later frame gets even views, turned by the golden angle."""
    gel = np.load(path)
    references, angles = gel["reference"], gel["angles_deg"]
    wanted = GOLDEN_ANGLE_DEG * np.arange(1, len(references))[:, None] + 180 * np.arange(count) / count
    views = np.abs((angles - wanted[..., None] + 180) % 360 - 180).argmin(-1)
    sinograms = np.take_along_axis(gel["sinogram"][1:], views[..., None], 1)
    names = "source_distance", "detector_distance", "detector_spacing", "detector_offset"
    geometry = lt.FanBeam(angles[views], sinograms.shape[-1], *(float(gel[name]) for name in names))
    projector = lt.Projector(geometry, references.shape[1:], float(gel["pixel_size"]))
    seconds, images = timed(
        lambda: [*_refined(lt.reconstruct_series(references[0], sinograms, projector, refine=True))]
    )
    return {"case": f"gel, {count} views", "seconds": seconds, "score": _psnr(images, references[1:]), "unit": "dB"}


def _breathing(path: Path, instants: int = 60, first: int = 1) -> dict[str, Any]:
    """One turn of a linac's gantry over an irregular breath, simulated on a grid twice as fine."""
    patient, random = np.load(path), np.random.default_rng(0)
    volumes = torch.from_numpy(WATER * np.clip(1 + patient["volumes"] / 1000, 0, None)).float()
    landmarks, size, shape = patient["landmarks"], patient["voxel_size"], volumes.shape[1:]
    phases, angles = np.cumsum(random.choice([0, 1, 1, 1, 2], instants)) % 10, np.arange(instants) * 360 / instants
    scanner = partial(
        lt.ConeBeam, detector_shape=(75, 100), source_distance=1000, detector_distance=500, detector_spacing=4
    )
    views = np.empty((instants, 75, 100), np.float32)
    for phase in np.unique(phases):
        fine = torch.nn.functional.interpolate(volumes[phase][None, None], scale_factor=2, mode="trilinear")[0, 0]
        views[phases == phase] = lt.Projector(scanner(angles[phases == phase]), fine.shape, size / 2)(fine).numpy()
    counts = random.poisson(PHOTONS * np.exp(-views) * random.normal(1, EXPOSURE_SPREAD, (instants, 1, 1)))
    views = -np.log(counts.clip(1) / PHOTONS).astype(np.float32)
    seconds, series = timed(
        lambda: lt.reconstruct_scan(volumes[first], views, lt.Projector(scanner(angles), shape, size))
    )
    errors = np.linalg.norm((series.tracks(landmarks[first]).numpy() - landmarks[phases]) * size, axis=-1)
    seen = np.abs(landmarks[phases][..., 0] - (shape[0] - 1) / 2) * size[0] <= IN_BEAM
    return {
        "case": f"breathing, {instants} views",
        "seconds": seconds,
        "score": float(errors[seen].mean()),
        "unit": "mm",
    }
