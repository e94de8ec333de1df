"""Whether the warnings and the error bars can be believed, on real images and measured scans."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.quality import best_factor, quality
from lddmm_torch.benchmark import real_cases
from lddmm_torch.benchmark.patients import IN_BEAM, SCENES, Scene

WEIGHTS = ("auto", 3000, 100, 3)
WITH_SOURCE = 6  # every so many cases are also solved with a source
MARGIN = 1.0  # dB
OBJECT = 0.1  # of the truth's largest value
NINETY_PERCENT = 1.645  # standard deviations
SMALL_SCENES = {"breathing": Scene(), "no motion, 4 views in 45°": Scene(states=(3, 3), views=4, arc=45)}


def _required(data: Path | None) -> Path:
    if data is None or not all((data / name).is_dir() for name in ("cases", "pairs", "measured", "patients")):
        raise ValueError("This part needs real images: give data=DIR, with cases/, pairs/, measured/ and patients/.")
    return data


def _diagnosed_cases(data: Path) -> real_cases.Named:
    yield from real_cases.measured(data)
    yield from real_cases.pairs(data, [real_cases.SCANS[1], real_cases.NARROW])
    yield from real_cases.stored(data)
    for name, scene in SMALL_SCENES.items():
        yield f"patient, {name}", real_cases.patient(data, scene, zoom=0.5)[0]


def _in_the_beam(case: io.Case) -> np.ndarray:
    """The slices that are scored. A patient's CT is longer than the cone."""
    heights = (np.arange(len(case.template)) - (len(case.template) - 1) / 2) * np.ravel(case.pixel_size)[0]
    return np.abs(heights) <= (IN_BEAM if isinstance(case.geometry, lt.ConeBeam) else np.inf)


def _judged_runs(case: io.Case, with_source: bool) -> Iterator[tuple[str, bool]]:
    """The kind of each run that is bad or good, and whether it warns. To keep the template counts as a setting."""
    settings = [(weight, False) for weight in WEIGHTS] + [("auto", True), (100, True)] * with_source
    results, target = [real_cases.solve(case, *setting) for setting in settings], np.asarray(case.target)
    images, seen = [case.template, *(result.image.numpy() for result in results)], _in_the_beam(case)
    unchanged, *scores = (quality(image[seen], target[seen])["psnr"] for image in images)
    best = max([unchanged, *(score for score, result in zip(scores, results, strict=True) if result.min_jacobian > 0)])
    for score, result in zip(scores, results, strict=True):
        if score < unchanged - MARGIN:
            yield "bad", bool(result.diagnose())
        elif score > best - MARGIN and result.min_jacobian > 0:
            yield "good", bool(result.diagnose())


def count_warnings(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """Bad runs are over 1 dB worse than the unchanged template; good ones are within 1 dB of the best, and unfolded."""
    rows: list[dict[str, Any]] = []
    for number, (name, case) in enumerate(islice(_diagnosed_cases(_required(data)), 1 if quick else None)):
        runs, row = list(_judged_runs(case, number % WITH_SOURCE == 1)), dict[str, Any](case=name)
        for kind in "bad", "good":
            row |= {kind: sum(own == kind for own, _ in runs), f"{kind}_warned": runs.count((kind, True))}
        rows.append(row)
    return [*rows, {"case": "all", **{key: sum(row[key] for row in rows) for key in list(rows[0])[1:]}}]


def rank_errors(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """Spearman's correlation of the uncertainty with the true error, and how often its 90 % interval holds that."""
    rows: list[dict[str, Any]] = []
    for name, case in islice(real_cases.pairs(_required(data)), 1 if quick else None):
        result, target = real_cases.solve(case), np.asarray(case.target)
        factor = best_factor(result.image.numpy(), target)
        error, deviation = np.abs(factor * result.image.numpy() - target), factor * result.uncertainty().numpy()
        inside = target > OBJECT * target.max()
        rows.append(
            {
                "case": name,
                "whole_image": float(spearmanr(deviation.ravel(), error.ravel())[0]),
                "object": float(spearmanr(deviation[inside], error[inside])[0]),
                "object_covered": float((error < NINETY_PERCENT * deviation)[inside].mean()),
            }
        )
    return [*rows, {"case": "mean", **{key: float(np.mean([row[key] for row in rows])) for key in list(rows[0])[1:]}}]


def cover_landmarks(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """How often the 90 % interval of a landmark's coordinate holds the truth, for the landmarks in the beam."""
    rows = []
    for name in ("clean", "two views", "follow-up", "scatter")[: 1 if quick else None]:
        case, (before, after) = real_cases.patient(_required(data), SCENES[name], 0.25 if quick else 1.0)
        result, voxel_size = real_cases.solve(case), np.array(case.pixel_size)
        seen = np.abs(after[:, 0] - (len(case.template) - 1) / 2) * voxel_size[0] <= IN_BEAM
        error = np.abs(result.deformation.points_to_result(before[seen]).numpy() - after[seen]) * voxel_size
        deviation = result.sample_deformations().points_to_result(before[seen]).std(0).numpy() * voxel_size
        sizes = {
            "rms_error_mm": float(np.mean(error**2) ** 0.5),
            "rms_deviation_mm": float(np.mean(deviation**2) ** 0.5),
        }
        covered = float(np.mean(error < NINETY_PERCENT * deviation))
        rows.append({"scene": name, "landmarks": int(seen.sum()), "covered": covered, **sizes})
    return rows
