"""The error of the motion and the coverage of its error bars, where the motion is known and the template flawed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmark import real_cases
from benchmark.accuracy import ball, drawn_from_prior
from lddmm_torch import datasets

SIZE, NOISE = 64, 0.01
SCANS = (3, 180), (8, 60), (12, 180), (5, 180)  # views, and their arc in degrees

Flaw = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _stained(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    field = ndimage.gaussian_filter(random.standard_normal(image.shape), SIZE / 8)
    return image * (1 + 0.15 * field / field.std())


def _with_lesion(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return np.where(ball(image.shape, random.choice(np.argwhere(image > 0.3)), SIZE / 20), 1.0, image)


FLAWS: dict[str, Flaw] = {
    "none": lambda image, _: image,
    "another contrast": lambda image, _: image.clip(0) ** 0.6,
    "a smooth stain": _stained,
    "a new lesion": _with_lesion,
    "fine noise": lambda image, random: image + 0.08 * random.standard_normal(image.shape),
}


def known_motion(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """For each flaw: the mean error over that of no motion, and the share of coordinates in their 90 % intervals."""
    images = [datasets.random_pair((SIZE, SIZE))[0]]
    if not quick:
        pairs = real_cases.image_pairs(real_cases.required(data))
        images = [ndimage.zoom(ndimage.gaussian_filter(a, 1), SIZE / len(a), order=1) for _, a, _ in pairs]
    rows = []
    for row, (name, flaw) in enumerate(list(FLAWS.items())[: 2 if quick else None]):
        shares, covered = np.transpose([_score(a / a.max(), flaw, 10 * row + k) for k, a in enumerate(images)])
        rows.append({"flaw": name, "error": shares.mean(), "worst": shares.max(), "covered": covered.mean()})
    return rows


def _score(template: np.ndarray, flaw: Flaw, seed: int) -> tuple[float, float]:
    truth = drawn_from_prior(template.shape, seed)
    moved = truth.warp_image(template).numpy()
    target = flaw(moved, np.random.default_rng(seed)).astype("f4")
    result = real_cases.solve(real_cases.scanned(template, target, (*SCANS[seed % len(SCANS)], NOISE)))
    inside = ndimage.binary_fill_holes(moved > 0.15)
    true, deviation = truth.displacement()[:, inside], result.sample_deformations().displacement().std(0)[:, inside]
    error = result.deformation.displacement()[:, inside] - true
    return float(error.norm(dim=0).mean() / true.norm(dim=0).mean()), float(
        (error.abs() < 1.645 * deviation).float().mean()
    )
