"""The grid of nodes on which strain is measured, and gradients over a gauge length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.memory import available_memory
from lddmm_torch.separable import apply_per_axis

NODES_ACROSS = {2: 80, 3: 40}  # along the longest side: about two for each cell of the velocity
GAUGE = 4  # spacings; a shorter one mostly shows the velocity's own cells
BYTES_PER_NODE = 2000  # all measures, their deviations and those of one sample, with 32 samples' displacements
_AIR_WEIGHT = 1e-4  # of a stretch of the gauge outside the object, which then counts only where no other does
_AIR_SHARE = 0.1  # of the template's range. Lung lies above it, and the noise of a scan's air below.
_OUTLIERS = 0.01  # of the pixels at either end, such as metal, which do not count towards that range


def air_level(template: np.ndarray) -> float:
    """The value up to which a pixel of the template counts as air."""
    low = float(np.quantile(template, _OUTLIERS))
    above = template[template > low]
    return low + _AIR_SHARE * (float(np.quantile(above, 1 - _OUTLIERS)) - low if above.size else -1.0)


@dataclass(frozen=True)
class Nodes:
    """The centers of `shape` cells that fill the template's box. `spacing` and `gauge` are physical lengths."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    gauge: float

    @classmethod
    def over(
        cls, pixels: Sequence[int], extent: Sequence[float], gauge: float | None = None, spacing: float | None = None
    ) -> "Nodes":
        """At most one node a pixel, and at least two along a gauge."""
        least, most = 2 * max(np.divide(extent, pixels)), max(extent)
        if gauge is not None and not least * (1 - 1e-6) <= gauge <= most:
            raise ValueError(
                f"gauge is {gauge}; give a length in the unit of the pixel size, from two pixels, {least:.4g}, "
                f"to the template's side, {most:.4g}."
            )
        if spacing is not None and not 0 < spacing <= (gauge or most) / 2:
            raise ValueError(f"spacing is {spacing}; give a positive length of at most {(gauge or most) / 2:.4g}.")
        step = spacing or min(most / NODES_ACROSS[len(pixels)], (gauge or most) / 2)
        shape = tuple(min(n, max(2, math.ceil(side / step - 1e-6))) for n, side in zip(pixels, extent, strict=True))
        if (needed := BYTES_PER_NODE * math.prod(shape)) > available_memory("cpu"):
            raise MemoryError(f"Strain on {shape} nodes needs {needed / 1e9:.3g} GB; widen the spacing or the gauge.")
        steps = tuple(np.divide(extent, shape).tolist())
        return cls(shape, steps, gauge or min(GAUGE * max(steps), most))

    def indices(self, pixels: Sequence[int]) -> Tensor:
        """The nodes (*shape, d) as indices into an image of `pixels` on the same box."""
        axes = [(torch.arange(n) + 0.5) * (size / n) - 0.5 for n, size in zip(self.shape, pixels, strict=True)]
        return torch.stack(torch.meshgrid(axes, indexing="ij"), -1)

    def gradient(self, displacement: Tensor, parts: Tensor, inside: Tensor) -> Tensor:
        """∂uᵢ/∂xⱼ as (*shape, d, d) for u (*shape, d), as (u(x + g/2) - u(x - g/2)) / g for a gauge g along each axis.

        A gauge spans pores, but ends at the object's surface. Only those stretches of it count that lie in the node's
        own part; NaN where there is none.
        """
        columns = []
        for axis, (count, step) in enumerate(zip(self.shape, self.spacing, strict=True)):
            reach = self.gauge / 2 / step
            starts = (torch.arange(count - 1) - torch.arange(count)[:, None]).to(displacement.dtype)
            covered = (starts + 1).clamp(-reach, reach) - starts.clamp(-reach, reach)
            along = [covered if other == axis else None for other in range(len(self.shape))]
            slopes = displacement.diff(dim=axis).movedim(-1, 0) / step
            spanned = (inside.cumsum(axis) > 0) & (inside.flip(axis).cumsum(axis) > 0).flip(axis)
            solid = torch.where(_at_both_ends(spanned, axis), 1.0, _AIR_WEIGHT)
            column = torch.empty_like(displacement)
            for label in parts.unique():
                own = parts == label
                whole = solid * _at_both_ends(own, axis)
                mean = apply_per_axis(along, slopes * whole) / apply_per_axis(along, whole)
                column = torch.where(own[..., None], mean.movedim(0, -1), column)
            columns.append(column)
        return torch.stack(columns, -1)


def _at_both_ends(holds: Tensor, axis: int) -> Tensor:
    """For each stretch between two neighbors along `axis`."""
    return holds.unfold(axis, 2, 1).all(-1)
