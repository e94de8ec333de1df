"""How the automatic choices of the weight and of an intensity map compare with given ones."""

from collections.abc import Callable, Iterator
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

import lddmm_torch as lt
from lddmm_torch import datasets, io
from benchmark import random_cases, real_cases
from benchmark.accuracy import FIRST_SEED, drawn_from_prior, simulated
from benchmark.patients import Scanner, Scene

SWEEP = (1, 3, 10, 30, 100, 300, 1000, 3000, 1e4, 1e5, 1e9)
DESIGN_SCANS = (
    *real_cases.SCANS,
    real_cases.NARROW,
    (4, 180, 0.01),
    (8, 180, 0.003),
    (12, 120, 0.02),
    (20, 180, 0.005),
)
# On a grid that is half as fine as the CT's, the views show detail that the template lacks.
COARSE_LUNGS = (
    Scene(states=(0, 7), views=5, arc=60),
    Scene(states=(7, 4), views=5),
    Scene(states=(1, 9), views=8, arc=30),
    Scene(states=(6, 3), views=3, arc=90, scanner=Scanner(0.15)),
    Scene(states=(0, 6), views=8),
    Scene("follow_up", (0, 1), views=8, arc=90),
)
TWO_WAY_SCANS = ((5, 140, 0.02), (9, 80, 0.01), (24, 180, 0.003))  # with either image of a pair as the template
WHOLE_LUNGS = (
    Scene(states=(2, 6), views=8),
    Scene(states=(0, 3), views=5, arc=60),
    Scene(states=(8, 5), views=6, arc=120, scanner=Scanner(0.2)),
    Scene(states=(4, 7), views=4, scanner=Scanner(0, 0.2, 0.03)),
)
CONTRASTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "the same": lambda image: image,
    "square root": np.sqrt,
    "bright parts dark": lambda image: image * (1.3 - image),
    "a step": lambda image: image * np.where(image > 0.5, 1, 0.4).astype("f4"),
}
ANATOMY = ("brain", "epi", "hands", "head", "walnut")
AIR, OBJECT = 0.02, 0.1  # of the template's peak


def _weight_cases(quick: bool, data: Path | None) -> Iterator[tuple[str, real_cases.Named]]:
    if data is not None:
        yield "design", real_cases.stored(data)
        yield "design", real_cases.pairs(data, DESIGN_SCANS)
        yield "design", real_cases.measured(data)
        yield "design", real_cases.pairs(data, TWO_WAY_SCANS)
        yield "design", real_cases.pairs(data, TWO_WAY_SCANS, swapped=True)
        if not quick and (data / "patients").is_dir():
            yield "design", real_cases.lungs(data, COARSE_LUNGS, 0.5)
            yield "design", real_cases.lungs(data, WHOLE_LUNGS)
            yield "confirmation", random_cases.images(data)
            yield "confirmation", random_cases.volumes(data)
    yield "design", _drawn_objects(64 if quick else 256)


def _drawn_objects(size: int) -> real_cases.Named:
    for seed in range(FIRST_SEED, FIRST_SEED + 10):
        generator = np.random.default_rng(seed)
        views, span, noise = (generator.choice(c).item() for c in ([4, 6, 10, 20], [75, 120, 180], [0.005, 0.02, 0.1]))
        pair = datasets.random_pair((size, size), seed)
        yield f"random, {views} views in {span}°, {noise:.1%} noise", simulated(*pair, views, span, noise, seed)


def automatic_weight(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """The default against the best unfolded fit of a sweep. With an intensity map, the refined images compare too."""
    rows, weights = [], SWEEP[:: 4 if quick else 1]
    for use, cases in _weight_cases(quick, data):
        for name, case in islice(cases, 1 if quick else None):
            result = real_cases.solve(case)
            psnr, found = real_cases.psnr(result.image, case), [finding.name for finding in result.findings]
            best_psnr, best = _best_given(case, weights)
            row = {"case": name, "use": use, "chosen_weight": result.weight, "best_weight": best, "psnr": psnr}
            row |= {"psnr_gain": psnr - real_cases.psnr(case.template, case)}
            row |= {"psnr_short": best_psnr - psnr, "refined_short": "", "findings": " ".join(found)}
            if "intensity" in found:
                refined = real_cases.psnr(real_cases.solve(case, refine=True).refined, case)
                row["refined_short"] = _best_given(case, weights, refine=True)[0] - refined
            rows.append(row)
    return rows


def _best_given(case: io.Case, weights: tuple[float, ...], refine: bool = False) -> tuple[float, float]:
    """The best PSNR of a map that does not fold, and its weight."""
    fits = (real_cases.solve(case, weight, refine=refine) for weight in weights)
    whole = (fit for fit in fits if fit.min_jacobian > 0)
    return max((real_cases.psnr(fit.refined if refine else fit.image, case), fit.weight) for fit in whole)


def other_contrast(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """The error of a known motion, in pixels, where the object's contrast has changed too. 1 % noise.

    `true_short` is the most by which the PSNR of the template under that very motion is short of a given weight's.
    """
    if data is None:
        templates = [datasets.random_pair((48, 48) if quick else (128, 128), FIRST_SEED)[0]]
    else:
        templates = [target for name, _, target in real_cases.image_pairs(data) if name in ANATOMY]
    trials = list(product(templates, (5, 10, 30)))[: 1 if quick else None]
    rows = []
    for name, contrast in CONTRASTS.items():
        each = [_with_contrast(image, views, contrast, seed) for seed, (image, views) in enumerate(trials, FIRST_SEED)]
        still, plain, default, mapped, short = np.transpose(each)
        medians = {"still": np.median(still), "no_map": np.median(plain), "default": np.median(default)}
        counts = {"cases": len(each), "mapped": int(mapped.sum()), "worse_than_still": int(np.sum(default > still))}
        rows.append({"contrast": name, **{key: float(value) for key, value in medians.items()}, **counts})
        rows[-1]["true_short"] = float(short.max())
    return rows


def _with_contrast(
    template: np.ndarray, views: int, contrast: Callable[[np.ndarray], np.ndarray], seed: int
) -> list[float]:
    """The mean errors of no motion, of a solve with no intensity map and of the default, and whether that has one.

    Last comes the PSNR by which the true motion is short of the best given weight.
    """
    template = (template / template.max()).clip(min=0)
    truth = drawn_from_prior(template.shape, seed, spread=0.3)
    moved = truth.warp_image(template).numpy().clip(0, 1)
    case = real_cases.scanned(template, contrast(moved * (moved > AIR)), (views, 180, 0.01))
    plain, default = real_cases.solve(case, corrections=lt.Corrections(intensity=False)), real_cases.solve(case)
    true = truth.displacement()
    misses = true, true - plain.deformation.displacement(), true - default.deformation.displacement()
    errors = [float(miss.norm(dim=0).numpy()[moved > OBJECT].mean()) for miss in misses]
    mapped = any(finding.name == "intensity" for finding in default.findings)
    return [*errors, mapped, _best_given(case, SWEEP[::2])[0] - real_cases.psnr(moved, case)]
