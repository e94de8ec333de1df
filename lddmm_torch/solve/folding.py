"""How near a flow is to folding on its grids."""

import math
from dataclasses import replace

import torch

from lddmm_torch.deformation import Deformation
from lddmm_torch.model.problem import Iterate

MILD_STRAIN = 5.0  # a change of volume up to this factor is far from a fold, and is only bounded
SHARP_STRAIN = 30.0  # the grids resolve no larger one, so there the motion's variance stops rising


def strains(iterate: Iterate) -> list[float]:
    """For each item, the largest factor by which the flow of any frame or part grows or shrinks a volume."""
    model = iterate.problem.model
    flows, layout = model.flows(iterate.point), model.space.layout
    if layout.parts is not None:
        flows = model.space.of_parts(flows).flatten(1, 2)
    flow = model.space.single.deformation(flows.flatten(0, 1))
    # The logarithm of a volume changes at the rate div v.
    rates = [
        flow.velocity.select(2, axis).diff(dim=axis + 2).abs().flatten(1).amax(1) / spacing
        for axis, spacing in enumerate(layout.velocity.spacing)
    ]
    rate, frames = torch.stack(rates).sum(0).view(flows.shape[:2]).max(1)
    bounds = [math.exp(min(each, 50)) for each in rate.tolist()]
    if max(bounds) < MILD_STRAIN:
        return bounds
    shape = [min(size, 4 * count) for size, count in zip(layout.image.shape, layout.particles, strict=True)]
    worst = [item * flows.shape[1] + frame for item, frame in enumerate(frames.tolist())]
    flow, solved = replace(flow[worst], grid=layout.image.with_shape(shape)), model.pde.pushes_forward
    # No image depends on the other direction, so the result is free to sample that more densely.
    return list(map(max, _shrinkages(flow, solved), _shrinkages(flow._denser(), not solved)))


def _shrinkages(flow: Deformation, forward: bool) -> list[float]:
    """The largest factor by which each map of a batch, or its inverse, shrinks a volume, apart from its zoom."""
    zoom = flow.affine.diagonal(dim1=1, dim2=2).sum(1).exp()
    least = flow._least_of(forward)
    return [1 / max(own, 1e-6) for own in (least / zoom if forward else least * zoom).tolist()]
