"""Known shapes and motions, and the source term on measured views."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch import baselines, datasets, io
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.separable import resize
from lddmm_torch.solve.discretization import plan_levels


def ball(shape: Sequence[int], center: np.ndarray, radius: float) -> np.ndarray:
    return radius >= np.linalg.norm(np.indices(shape).T - center, axis=-1).T


def dice(found: Tensor, truth: Tensor) -> float:
    return float(2 * (found & truth).sum() / (found.sum() + truth.sum()))


def drawn_from_prior(shape: tuple[int, ...], seed: int, spread: float = 0.15) -> lt.Deformation:
    """A deformation from the default regulariser's Gaussian; 0.15 moves points by about 1 % of the field."""
    layout = plan_levels(lt.Discretization(), lt.Grid.of_image(shape), coarsens=False)[0]
    motion = FlowSpace(layout, lt.Regularizer(), False, torch.zeros(()))
    return motion.deformation(spread * torch.randn(motion.size, generator=torch.Generator().manual_seed(seed)))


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
