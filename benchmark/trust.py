"""Whether the warnings and the error bars can be believed, on real images and measured scans."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from lddmm_torch import io
from lddmm_torch.app.quality import best_factor
from benchmark import random_cases, real_cases
from benchmark.patients import IN_BEAM, SCENES, Scanner, Scene

WITH_SOURCE = 6  # every so many cases are also solved with a source
MARGIN = 1.0  # dB
OBJECT = 0.1  # of the truth's largest value
NINETY_PERCENT = 1.645  # standard deviations
SMALL_SCENES = {"breathing": Scene(), "no motion, 4 views in 45°": Scene(states=(3, 3), views=4, arc=45)}
SMALL, SMALLER = 0.5, 0.4  # of a patient's own grid


@dataclass(frozen=True)
class Scans:
    """An entry of `gel` or `discs` is an object's index, a number of its views, and the degrees that they span."""

    weights: Sequence[float | str]
    gel: Sequence[tuple[int, int, int]]
    discs: Sequence[tuple[int, int, int]]
    pairs: Sequence[real_cases.Scan]
    patients: Sequence[Scene]
    whole_patients: Sequence[Scene] = ()  # on the CT's own grid

    def cases(self, data: Path) -> real_cases.Named:
        for file, scans in ("gel", self.gel), ("htc", self.discs):
            measured = dict(np.load(data / "measured" / f"{file}.npz"))
            for index, count, span in scans:
                yield f"{file} {index}, {count} views in {span}°", real_cases.few_views(measured, index, count, span)
        yield from real_cases.pairs(data, self.pairs)
        yield from real_cases.lungs(data, self.patients, SMALLER)
        yield from real_cases.lungs(data, self.whole_patients)


DESIGN_SCANS = (
    Scans(
        weights=("auto", 10000, 300, 10),
        gel=((3, 4, 180), (6, 3, 180), (7, 8, 45), (10, 5, 180), (11, 6, 90), (14, 4, 60), (15, 9, 180)),
        discs=((1, 8, 45), (2, 4, 180), (3, 10, 120), (5, 5, 75), (6, 12, 40), (8, 6, 100), (9, 3, 180)),
        pairs=((4, 40, 0.02), (8, 100, 0.01)),
        patients=(
            Scene(states=(9, 4), views=4, arc=40),
            Scene(states=(5, 6), views=5, scanner=Scanner(0.3)),
            Scene("follow_up", (0, 1), views=3, arc=90),
        ),
    ),
    Scans(
        weights=("auto", 5000, 200, 5),
        gel=((1, 5, 100), (4, 3, 180), (9, 4, 180), (13, 6, 50), (13, 10, 180), (9, 7, 70), (4, 5, 35)),
        discs=((1, 5, 180), (2, 9, 50), (4, 7, 35), (5, 8, 180), (7, 6, 70), (8, 15, 45), (9, 10, 80)),
        pairs=((5, 30, 0.01), (7, 140, 0.03)),
        patients=(
            Scene(states=(0, 5), views=6, arc=60),
            Scene(states=(2, 7), views=8),
            Scene(states=(8, 3), views=3, arc=120, scanner=Scanner(0, 0.2, 0.02)),
            Scene("follow_up", (0, 1), views=5, arc=45),
        ),
    ),
    Scans(
        weights=("auto", 2000, 50, 2),
        gel=((2, 6, 65), (5, 3, 180), (7, 4, 180), (8, 5, 40), (12, 7, 120), (14, 8, 180), (16, 4, 85), (10, 9, 55)),
        discs=((1, 6, 65), (2, 12, 30), (3, 5, 55), (4, 6, 180), (6, 4, 90), (7, 20, 50), (8, 4, 180), (9, 8, 40)),
        pairs=((3, 180, 0.02), (8, 50, 0.005), (12, 75, 0.04)),
        patients=(
            Scene(states=(1, 4), views=5, arc=50),
            Scene(states=(7, 0), views=4),
            Scene(states=(6, 2), views=6, arc=100, scanner=Scanner(0.135)),
            Scene(states=(4, 9), views=8, arc=30),
            Scene("follow_up", (0, 1), views=4, arc=140),
        ),
    ),
    Scans(
        weights=("auto", 4000, 150, 4),
        gel=((3, 7, 55), (6, 5, 130), (9, 3, 180), (11, 4, 180), (12, 5, 45), (15, 6, 80), (16, 10, 180), (13, 3, 180)),
        discs=((1, 10, 35), (2, 6, 70), (3, 7, 180), (4, 12, 55), (5, 6, 40), (6, 8, 65), (7, 5, 110), (9, 16, 45)),
        pairs=((6, 45, 0.015), (5, 120, 0.02)),
        patients=(
            Scene(states=(0, 6), views=4, arc=70),
            Scene(states=(3, 8), views=6),
            Scene(states=(5, 1), views=7, arc=35, scanner=Scanner(0.135)),
            Scene("follow_up", (0, 1), views=6, arc=60),
        ),
    ),
    Scans(
        weights=("auto", 2500, 80, 6),
        gel=((2, 5, 110), (5, 8, 50), (7, 3, 180), (8, 6, 180), (10, 4, 70), (12, 9, 140), (14, 5, 40), (15, 4, 180)),
        discs=((1, 7, 80), (2, 8, 35), (3, 14, 60), (4, 5, 180), (5, 10, 50), (6, 6, 130), (7, 9, 40), (8, 12, 70)),
        pairs=((7, 55, 0.01), (4, 150, 0.03)),
        patients=(
            Scene(states=(2, 5), views=5, arc=80),
            Scene(states=(8, 1), views=7),
            Scene(states=(6, 9), views=4, arc=45, scanner=Scanner(0.2)),
            Scene("follow_up", (0, 1), views=8, arc=100),
        ),
        whole_patients=(
            Scene(states=(0, 4), views=6, arc=50),
            Scene(states=(7, 2), views=5, scanner=Scanner(0.25)),
            Scene(states=(3, 9), views=8, arc=110, scanner=Scanner(0, 0.15, 0.02)),
            Scene(states=(4, 5), views=4, arc=140),
        ),
    ),
)


def _first_cases(data: Path) -> real_cases.Named:
    yield from real_cases.measured(data)
    yield from real_cases.pairs(data, [real_cases.SCANS[1], real_cases.NARROW])
    yield from real_cases.stored(data)
    for name, scene in SMALL_SCENES.items():
        yield f"patient, {name}", real_cases.patient(data, scene, SMALL)[0]


# The use that is made of some cases, and the weights that they are solved at.
DIAGNOSED = (
    ("design", _first_cases, ("auto", 3000, 100, 3)),
    *(("design", scans.cases, scans.weights) for scans in DESIGN_SCANS),
    ("confirmation", random_cases.images, ("auto", 3500, 120, 5)),
    ("confirmation in 3D", random_cases.volumes, ("auto", 3500, 120, 5)),
)


def _judged_runs(case: io.Case, weights: Sequence[float | str], with_source: bool) -> Iterator[tuple[str, bool]]:
    """The kind of each run that is bad or good, and whether it warns. To keep the template counts as a setting."""
    settings = [(weight, False) for weight in weights] + [("auto", True), (100, True)] * with_source
    results = [real_cases.solve(case, *setting) for setting in settings]
    unchanged, scores = real_cases.psnr(case.template, case), [real_cases.psnr(r.image, case) for r in results]
    best = max([unchanged, *(score for score, result in zip(scores, results, strict=True) if result.min_jacobian > 0)])
    for setting, score, result in zip(settings, scores, results, strict=True):
        if score < unchanged - MARGIN:
            warns = bool(result.diagnose())
            yield "bad", warns
            if setting == ("auto", False):
                yield "bad_default", warns
        elif score > best - MARGIN and result.min_jacobian > 0:
            yield "good", bool(result.diagnose())


def count_warnings(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """Bad runs are over 1 dB worse than the unchanged template; good ones are within 1 dB of the best, and unfolded.

    The bad runs that had no settings are also counted on their own.
    """
    rows: list[dict[str, Any]] = []
    for use, cases, weights in DIAGNOSED[: 1 if quick else None]:
        for number, (name, case) in enumerate(islice(cases(real_cases.required(data)), 1 if quick else None)):
            runs, row = list(_judged_runs(case, weights, number % WITH_SOURCE == 1)), dict[str, Any](case=name, use=use)
            for kind in "bad", "bad_default", "good":
                row |= {kind: sum(own == kind for own, _ in runs), f"{kind}_warned": runs.count((kind, True))}
            rows.append(row)
    groups = {use: [row for row in rows if row["use"] == use] for use in dict.fromkeys(row["use"] for row in rows)}
    return rows + [
        {"case": "all", "use": use, **{key: sum(row[key] for row in group) for key in list(rows[0])[2:]}}
        for use, group in (groups | {"any": rows}).items()
    ]


def rank_errors(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """Spearman's correlation of the uncertainty with the true error, and how often its 90 % interval holds that."""
    rows: list[dict[str, Any]] = []
    for name, case in islice(real_cases.pairs(real_cases.required(data)), 1 if quick else None):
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
        case, (before, after) = real_cases.patient(real_cases.required(data), SCENES[name], 0.25 if quick else 1.0)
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
