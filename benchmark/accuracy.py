"""How well the source and the uncertainty do where the truth is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import lddmm_torch as lt
from benchmark import real_cases
from benchmark.timing import in_turns
from lddmm_torch import baselines, datasets, io
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.separable import resize
from lddmm_torch.solve.discretization import plan_levels

FIRST_SEED = 100  # no constant of the library was set with the 20 seeds from here on


def ball(shape: Sequence[int], center: np.ndarray, radius: float) -> np.ndarray:
    return radius >= np.linalg.norm(np.indices(shape).T - center, axis=-1).T


def dice(found: Tensor, truth: Tensor) -> float:
    return float(2 * (found & truth).sum() / (found.sum() + truth.sum()))


def drawn_from_prior(shape: tuple[int, ...], seed: int, spread: float = 0.15) -> lt.Deformation:
    """A deformation from the default regulariser's Gaussian; 0.15 moves points by about 1 % of the field."""
    layout = plan_levels(lt.Discretization(), lt.Grid.of_image(shape), coarsens=False)[0]
    motion = FlowSpace(layout, lt.Regularizer(), False, torch.zeros(()))
    return motion.deformation(spread * torch.randn(motion.size, generator=torch.Generator().manual_seed(seed)))


def simulated(template: np.ndarray, target: np.ndarray, views: int, span: float, noise: float, seed: int) -> io.Case:
    """The case at half the resolution of the two images, with Gaussian noise on the finer projections' average."""
    size, angles = len(target) // 2, np.arange(views) * span / views
    fine = lt.Projector(lt.ParallelBeam(angles, 3 * size, 0.5), target.shape, 0.5)(torch.from_numpy(target))
    clean = resize(fine, (3 * size // 2,)).numpy()
    sinogram = clean + noise * clean.std() * np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    template, target = (resize(torch.from_numpy(image), (size, size)).numpy() for image in (template, target))
    return io.Case(template, sinogram, lt.ParallelBeam(angles, 3 * size // 2), (1.0, 1.0), target)


def _solve(case: io.Case, source: bool = False) -> tuple[lt.Result, float]:
    """The result and its PSNR."""
    result = real_cases.solve(case, source=source)
    return result, real_cases.psnr(result.image, case)


def _time_ratio(run: Callable[[], object], other: Callable[[], object], quick: bool) -> float:
    seconds, other_seconds = in_turns([run, other], 1 if quick else 7, 10.0)
    return seconds / other_seconds


def new_structure(quick: bool) -> list[dict[str, Any]]:
    """A disk of radius 4 to 8 in 128 pixels and of height ±0.5, in images from 0 to 1; 12 views and 2 % noise."""
    rows, size = [], 64 if quick else 256
    for seed in range(FIRST_SEED, FIRST_SEED + (1 if quick else 20)):
        template, target = datasets.random_pair((size, size), seed)
        generator, height = np.random.default_rng(seed), 0.5 * (-1) ** seed
        radius = generator.uniform(4, 8) * size / 128
        center = generator.choice(np.argwhere(ndimage.distance_transform_edt(target > 0.05) > radius))
        disk = ball(target.shape, center, radius).astype(np.float32)
        changed, same = (simulated(template, target + h * disk, 12, 180, 0.02, seed) for h in (height, 0))
        found, (idle, psnr) = real_cases.solve(changed, source=True), _solve(same, source=True)
        plain, plain_psnr = _solve(same)
        truth = resize(torch.from_numpy(disk), changed.template.shape) > 0.5
        rows.append(
            {
                "seed": seed,
                "dice": dice(torch.as_tensor(found.source) / height > 0.5, truth),
                "suggested": any("source=True" in line for line in real_cases.solve(changed).diagnose()),
                "unchanged_largest_source": float(torch.as_tensor(idle.source).abs().max()),
                "unchanged_psnr_lost": plain_psnr - psnr,
                "unchanged_suggested": any("source=True" in line for line in plain.diagnose()),
            }
        )
    return rows


def helsinki(scans: Path, quick: bool = False) -> list[dict[str, Any]]:
    """A solid disc as the template for six views of one with holes: Matthews correlation after Otsu's threshold."""
    from skimage.filters import threshold_otsu

    solid, holed = (io.read_scan(scans / f"htc2022_{name}_full.mat").binned(4) for name in ("solid_disc", "ta"))
    if not isinstance(solid.geometry, lt.FanBeam) or not isinstance(holed.geometry, lt.FanBeam):
        raise ValueError(f"{scans} does not hold the fan-beam scans of the Helsinki Tomography Challenge 2022.")
    fan, shape, views = holed.geometry, (128, 128), slice(0, 360, 60)
    pixel_size = (
        np.asarray(fan.detector_spacing).item() * fan.source_distance / (fan.source_distance + fan.detector_distance)
    )
    template = np.asarray(datasets.case_from_full_scan(solid.sinogram, solid.geometry, shape, pixel_size, [0]).target)
    inputs = holed.sinogram[views], lt.Projector(replace(fan, angles_deg=fan.angles_deg[views]), shape, pixel_size)
    segmentation = io.read_image(scans / "htc2022_ta_full_recon_fbp_seg.mat").array
    truth = resize(torch.from_numpy(segmentation).float(), shape).flatten() > 0.5

    def matthews(image: Any) -> float:
        values = np.asarray(image).clip(min=0).ravel()
        return float(np.corrcoef(values > threshold_otsu(values), truth)[0, 1])

    weights = (1e-5,) if quick else (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
    scores = {
        "template alone": matthews(template),
        "deformation alone": matthews(lt.reconstruct(template, *inputs).image),
        "TV, best weight": max(matthews(baselines.tv(*inputs, weight)) for weight in weights),
        "template TV, best weight": max(matthews(baselines.template_tv(template, *inputs, w)) for w in weights),
        "source=True, defaults": matthews(lt.reconstruct(template, *inputs, source=True).image),
    }
    return [{"method": method, "matthews": score} for method, score in scores.items()]
