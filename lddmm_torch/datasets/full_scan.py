"""Sparse-view problems made from a full scan, as the paper makes its lotus and walnut."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from lddmm_torch import baselines
from lddmm_torch.baselines.orbit import orbit_of
from lddmm_torch.datasets.canvas import Bump, cell_centers, displace
from lddmm_torch.deformation import Grid, Transport
from lddmm_torch.io import Case
from lddmm_torch.separable import resize
from lddmm_torch.tensors import ArrayLike, to_tensor
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector, VectorBeam

_Geometry = ParallelBeam | FanBeam | ConeBeam | VectorBeam
_TV_WEIGHT = 1e-6  # where there is no formula for back-projection; weak, since all views are there
_REFINEMENT_STEPS = 20  # of FISTA; they remove most of back-projection's streaks and blur
_REFINEMENT_LIMIT = 2**25  # views times pixels, above which those steps would take minutes


def case_from_full_scan(
    sinogram: ArrayLike,
    geometry: _Geometry,
    image_shape: Sequence[int],
    pixel_size: float | Sequence[float],
    views: Sequence[int] | np.ndarray,
    weights: ArrayLike | None = None,
) -> Case:
    """Make a sparse-view problem with a known answer from a scan with many views.

    The target is the non-negative part of the filtered back-projection of all views, refined by a few steps of least
    squares unless the scan is large; for views off a circle, it is a weakly regularized TV reconstruction. The template
    is the target deformed, within each slice, by three Gaussian bumps that are placed and sized by the object.
    Of the measurements, only the view indices in `views` are kept.
    `weights` has the sinogram's shape; measurements of weight 0 are ignored and may hold anything.
    """
    return deformed_scan(sinogram, geometry, image_shape, pixel_size, views, weights)


def deformed_scan(
    sinogram: ArrayLike,
    geometry: _Geometry,
    image_shape: Sequence[int],
    pixel_size: float | Sequence[float],
    views: Sequence[int] | np.ndarray,
    weights: ArrayLike | None = None,
    bumps: Sequence[Bump] | None = None,
) -> Case:
    """`case_from_full_scan`, optionally with given bumps, in the plane of a slice and in image lengths."""
    projector = Projector(geometry, image_shape, pixel_size)
    data, kept = to_tensor(sinogram).detach().cpu().float().numpy(), np.asarray(views)
    if geometry.batch_size is not None or data.shape != geometry.sinogram_shape:
        raise ValueError(
            f"Give one scan: its geometry needs a sinogram of {geometry.sinogram_shape}, not {data.shape}."
        )
    if kept.ndim != 1 or kept.dtype.kind not in "iu" or not kept.size or kept.min() < 0 or kept.max() >= len(data):
        raise ValueError(f"views must list the indices of the views to keep, from 0 to {len(data) - 1}.")
    trust = np.ones_like(data) if weights is None else to_tensor(weights).detach().cpu().float().numpy()
    if trust.shape != data.shape:
        raise ValueError(f"weights must have the sinogram's shape {data.shape}, not {trust.shape}.")
    data = _fill_in(data, trust > 0)

    target = _reconstruct(torch.from_numpy(data), torch.from_numpy(trust), projector).numpy()
    if isinstance(geometry, VectorBeam):
        sparse: _Geometry = replace(geometry, vectors=np.asarray(geometry.vectors)[kept])
    else:
        sparse = replace(geometry, angles_deg=np.asarray(geometry.angles_deg)[kept])
    if not target.any():
        raise ValueError("The scan reconstructs to an empty image: give line integrals, -log(counts / flat field).")
    template = _deform(target, projector.pixel_size[-2:], bumps)
    description = f"{len(kept)} of {len(data)} measured views; the template is a deformed full-view reconstruction"
    size = projector.pixel_size[0] if len(set(projector.pixel_size)) == 1 else projector.pixel_size
    return Case(template, data[kept], sparse, size, target, None if weights is None else trust[kept], description)


def _reconstruct(sinogram: torch.Tensor, weights: torch.Tensor, projector: Projector) -> torch.Tensor:
    coarse = projector.coarsen(projector.image_shape)
    data, weights = resize(sinogram, coarse.sinogram_shape), resize(weights, coarse.sinogram_shape)
    if orbit_of(projector.geometry) is None:
        return baselines.tv(data, coarse, _TV_WEIGHT, data_weights=weights, iterations=300)
    image = baselines.fbp(sinogram, projector).clamp(min=0)
    if len(data) * image.numel() <= _REFINEMENT_LIMIT:
        # The row sums of KᵀWK bound it from above, so their inverses are safe step lengths.
        curvature = coarse.adjoint(weights * coarse(torch.ones_like(image))).clamp(min=torch.finfo(image.dtype).tiny)
        ahead = image
        for step in range(_REFINEMENT_STEPS):
            descent = coarse.adjoint(weights * (data - coarse(ahead))) / curvature
            previous, image = image, (ahead + descent).clamp(min=0)
            ahead = image + step / (step + 3) * (image - previous)
    return image


def _fill_in(sinogram: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Interpolate over dead measurements: along the detector's columns, and what remains along the other axes."""
    filled, valid = np.where(valid, sinogram, np.float32(0)), valid.copy()
    for axis in reversed(range(filled.ndim)):
        lines, known = np.moveaxis(filled, axis, -1), np.moveaxis(valid, axis, -1)
        for index in map(tuple, np.argwhere(known.any(-1) & ~known.all(-1))):
            good = np.flatnonzero(known[index])
            lines[index], known[index] = np.interp(np.arange(lines.shape[-1]), good, lines[index][good]), True
    return filled


def _deform(image: np.ndarray, pixel_size: Sequence[float], bumps: Sequence[Bump] | None) -> np.ndarray:
    """Return image(x + u(x)) for the sum u of the bumps."""
    grid = Grid.of_image(image.shape[-2:], pixel_size)
    points = cell_centers(grid.shape) * np.array(grid.extent, np.float32)[:, None, None]
    if bumps is None:
        bumps = _bumps_on_object(image.reshape(-1, *grid.shape).mean(axis=0), points)
    indices = grid.to_index(torch.from_numpy(displace(points, bumps)).flatten(1)).unflatten(1, grid.shape)
    return Transport("linear")(torch.from_numpy(image), indices).numpy()


def _bumps_on_object(image: np.ndarray, points: np.ndarray) -> list[Bump]:
    """Dent and twist the object from three sides. Dents keep it inside the field."""
    level = (image**2).sum() / image.sum()  # its own brightness, however small a part of the field it fills
    inside = points[:, image >= 0.4 * level]
    center, radius = inside.mean(axis=1), max(math.sqrt(2 * inside.var(axis=1).sum()), 2 / max(image.shape))
    bumps = []
    for angle, inward, sideways in (0.6, 0.18, 0.08), (2.9, 0.12, -0.14), (4.7, 0.16, 0.10):
        normal, tangent = np.array([math.sin(angle), math.cos(angle)]), np.array([math.cos(angle), -math.sin(angle)])
        shift = radius * (inward * normal + sideways * tangent)
        bumps.append(Bump((center + 0.7 * radius * normal).tolist(), shift.tolist(), 0.42 * radius))
    return bumps
