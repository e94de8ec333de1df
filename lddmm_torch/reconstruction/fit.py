"""Where a batch stands between two stages, and what a schedule may ask about that."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch

from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.noise import Bands, kept_share
from lddmm_torch.objective.problem import Iterate
from lddmm_torch.optim import Status
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.reconstruction.stage import Stage
from lddmm_torch.tensors import inner

LEAST_LEFT = 0.1  # the share of the measurements that is always taken to be left in the residual
MILD_STRAIN = 5.0  # a change of volume up to this factor is far from a fold, and is only bounded
SHARP_STRAIN = 30.0  # beyond this, it is often that of the cubics between the particles and not the flow's

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Fit:
    """The `iterate` that each item's last stage reached. What one item asks is measured for all, and only once."""

    iterate: Iterate
    stages: Sequence[Stage]
    statuses: Sequence[Status]
    bands: Bands | None
    recycler: Recycler | None = None
    _measured: dict[object, Any] = field(default_factory=dict)

    def measured(self, measure: Callable[["Fit"], T]) -> T:
        if measure not in self._measured:
            self._measured[measure] = measure(self)
        return self._measured[measure]

    @cached_property
    def measurements(self) -> list[int]:
        """How many of them have a weight."""
        weights, (count, size) = self.iterate.problem.misfit.weights, self.iterate.residual.shape
        return [size] * count if weights is None else (weights > 0).flatten(1).sum(1).tolist()

    def noise_variance(self, item: int, freedoms: float = 0.0) -> float:
        """σ² of one measurement in the residual, given that the fit has absorbed `freedoms` of them."""
        count = self.measurements[item] * kept_share(self.bands, self.stages[item].gains)
        return self.iterate.squared_residuals[item] / max(count - freedoms, LEAST_LEFT * count)

    @cached_property
    def energies(self) -> list[float]:
        """2 R, which is the motion's ‖x‖² at its prior's prices."""
        point, model = self.iterate.point, self.iterate.problem.model
        moving, pull = (model.parts(x)[0] for x in (point, self.iterate.penalty.majorize(point)[0](0 * point, point)))
        return [twice / s.weight for twice, s in zip(inner(moving, pull).flatten().tolist(), self.stages, strict=True)]

    @cached_property
    def strains(self) -> list[float]:
        """The largest factor by which the flow grows or shrinks a volume."""
        model = self.iterate.problem.model
        layout, flow = model.motion.layout, model.deformation(self.iterate.point)
        # The logarithm of a volume changes at the rate div v.
        rates = [
            flow.velocity.select(2, axis).diff(dim=axis + 2).abs().flatten(1).amax(1) / spacing
            for axis, spacing in enumerate(layout.velocity.spacing)
        ]
        bounds = [math.exp(min(rate, 50)) for rate in torch.stack(rates).sum(0).tolist()]
        if max(bounds) < MILD_STRAIN:
            return bounds
        shape = [min(size, 4 * count) for size, count in zip(layout.image.shape, layout.particles, strict=True)]
        flow, solved = replace(flow, grid=layout.image.with_shape(shape)), model.pde.pushes_forward
        used, unused = _shrinkages(flow, solved), _shrinkages(flow, not solved)
        if max(unused) > SHARP_STRAIN:  # no image depends on this direction, so the result is free to sample it anew
            denser = _shrinkages(flow._denser(), not solved)
            unused = [new if old > SHARP_STRAIN else old for old, new in zip(unused, denser, strict=True)]
        return list(map(max, used, unused))


def _shrinkages(flow: Deformation, forward: bool) -> list[float]:
    """The largest factor by which each map of a batch, or its inverse, shrinks a volume, apart from its zoom."""
    zoom = flow.affine.diagonal(dim1=1, dim2=2).sum(1).exp()
    least = flow._least_of(forward)
    return [1 / max(own, 1e-6) for own in (least / zoom if forward else least * zoom).tolist()]


# One item's plan for a level. It yields a stage, and is sent the fit that this stage reached.
Schedule = Generator[Stage, Fit, Fit]


def advance(schedule: Schedule, fit: Fit) -> Stage | None:
    """The next stage, if there is one."""
    try:
        return schedule.send(fit)
    except StopIteration:
        return None
