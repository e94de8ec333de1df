"""The template as it was before material was taken out of it.

Pores, holes and cracks only ever lower a ray's attenuation. Least squares then darkens and shrinks the whole
template, but the rays that miss them still show its true density and place.
"""

import torch
from torch import Tensor

from lddmm_torch.refinement.measurements import Measurements
from lddmm_torch.separable import apply_per_axis

ABOVE = 0.02  # the share of the rays that may exceed the envelope: about those that graze a thin outer wall
SHIFTS, REWEIGHTINGS = 4, 25
LONGEST_SHIFT = 1.0  # voxels in one step, as far as a linear expansion holds
DAMPING = 1e-4  # holds still a shift that no ray sees


def envelope(template: Tensor, data: Measurements) -> Tensor:
    """Scale and shift the template (1, 1, *shape) until its projections just cover the data, by quantile regression."""
    axes = [axis for axis in range(2, template.ndim) if template.shape[axis] > 1]
    empty = data.error(torch.zeros_like(template)).flatten()
    moved, shift, factor = template, dict.fromkeys(axes, 0.0), 1.0
    for _ in range(SHIFTS):
        features = [moved, *(factor * slope for slope in torch.gradient(moved, dim=axes))]
        columns = torch.stack([data.error(feature).flatten() - empty for feature in features])
        factor, *steps = _quantile_fit(columns, -empty, data.noise).tolist()
        for axis, step in zip(axes, steps, strict=True):
            shift[axis] += max(-LONGEST_SHIFT, min(step, LONGEST_SHIFT))
        moved = _shifted(template, [shift.get(axis, 0.0) for axis in range(2, template.ndim)])
    return factor * moved


def _quantile_fit(columns: Tensor, values: Tensor, noise: float) -> Tensor:
    """Iteratively reweighted least squares; residuals within the noise count as squares."""
    weights = torch.ones_like(values)
    for _ in range(REWEIGHTINGS):
        weighted = columns * weights
        normal = weighted @ columns.T
        ridge = torch.diag(normal.diag() * DAMPING + normal.diag()[1:].max() * DAMPING)
        coefficients = torch.linalg.solve_ex((normal + ridge).cpu(), (weighted @ values).cpu())[0].to(values)
        excess = values - coefficients.nan_to_num_(0.0, 0.0, 0.0) @ columns
        weights = torch.where(excess > 0, 1 - ABOVE, ABOVE) / excess.abs().clamp(min=noise)
    return coefficients


def _shifted(image: Tensor, shift: list[float]) -> Tensor:
    """The values at x + shift, by linear interpolation."""
    matrices = []
    for size, by in zip(image.shape[2:], shift, strict=True):
        cells = torch.arange(size, dtype=image.dtype, device=image.device)
        matrices.append((1 - ((cells + by).clamp(0, size - 1)[:, None] - cells).abs()).clamp(min=0))
    return apply_per_axis(matrices, image)
