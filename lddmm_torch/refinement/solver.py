"""The primal-dual method of Chambolle and Pock, with a prior that is refitted as the image takes shape."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.refinement.measurements import Measurements
from lddmm_torch.refinement.prior import Prior

Bounds = tuple[Tensor | None, Tensor | None]  # a ceiling needs a floor

STEPS_PER_FIT = 4
RELAXATION = 1.7
STRIDE = 0.04  # how far a unit force of the prior moves a voxel in one step, in the image's unit
DATA_SHARE = 0.5  # of the dual step's budget; the edges get the rest


@dataclass
class State:
    """The images (B, frames, *shape), and the dual variables of the data and of the edges, both over the weight."""

    images: Tensor
    residual: Tensor
    flux: Tensor

    @classmethod
    def at(cls, images: Tensor, data: Measurements, kinds: int) -> "State":
        return cls(images.clone(), torch.zeros_like(data.kept), images.new_zeros(kinds, *images.shape))

    def copy(self) -> "State":
        return State(self.images.clone(), self.residual.clone(), self.flux.clone())


def descend(
    state: State,
    data: Measurements,
    prior: Prior,
    weight: float,
    fits: int,
    bounds: Bounds,
    stride: float = STRIDE,
) -> Tensor:
    """Move `state` towards the minimum of ½ ‖residual‖² + weight · prior within `bounds`, and return its images.

    The data's dual step is a ramp filter, so the number of steps hardly grows with the views. The primal step is
    inverse to the weight, so neither does it as the weight falls.
    """
    edges = prior.edges
    data_steps = 1 / (stride / (DATA_SHARE * data.gains) + weight)
    flux_step = (1 - DATA_SHARE) / (stride * edges.squared_norm)
    slopes, proposal = torch.zeros_like(state.flux), state.images
    for _ in range(fits):
        mean, stiffness = prior.fit(state.images)
        share = stiffness.div_(stiffness + flux_step).mul_(RELAXATION)
        kept, gain = share + (1 - RELAXATION), share.mul_(flux_step)
        for _ in range(STEPS_PER_FIT):
            force = edges.transpose(state.flux).add_(data.pull_back(state.residual, state.images))
            proposal = torch.add(state.images, force, alpha=-stride)
            if bounds[0] is not None:
                proposal.clamp_(*bounds)
            ahead = torch.lerp(state.images, proposal, 2.0)
            residual = torch.add(data.residual(ahead), state.residual, alpha=-weight)
            state.residual.add_(data.filter(residual, data_steps), alpha=RELAXATION)
            state.flux.mul_(kept).addcmul_(gain, edges.differences(ahead, slopes).sub_(mean))
            state.images.lerp_(proposal, RELAXATION)
    return proposal
