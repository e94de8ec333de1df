"""What the solver asks of a motion, and the simplest one: a single flow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.optim.linear import Linear, linearize


class Motion:
    """Blocks of unknowns, and the flow that they give each frame. By itself, one frame whose flow is the unknowns.

    The blocks "velocity" and "affine" end in the axes of a `FlowSpace`, so that they can pass from level to level.
    """

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        return space.shapes

    def spectra(self, space: FlowSpace) -> dict[str, Tensor]:
        """For each block, the variances (parts, *shape) that the parts of its prior start from."""
        return space.spectra()

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        """From blocks (B, *shape) to the points (B, frames, space.size)."""
        return space.join(blocks)[:, None]

    def flow_at(self, space: FlowSpace, blocks: Mapping[str, Tensor], position: float) -> Tensor:
        """The flow (B, space.size) at a frame's index, or between two."""
        return self.flows(space, blocks)[:, 0]

    def linearize(
        self, space: FlowSpace, split: Callable[[Tensor], dict[str, Tensor]], x: Tensor
    ) -> tuple[Tensor, Linear | None]:
        """The flows at x (B, size), which `split` cuts into blocks, and their Jacobian unless that is the identity."""
        if type(self) is Motion:
            return x[:, None], None
        return linearize(lambda point: self.flows(space, split(point)), x)


@dataclass(frozen=True, eq=False)
class Following(Motion):
    """One frame that follows on from others: its flow is `known[0] + habits @ known[1:]`, plus a free departure.

    `known` (1 + habits, size) lies in `space`.
    """

    space: FlowSpace
    known: Tensor

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        return space.shapes | {"habits": (len(self.known) - 1,)}

    def spectra(self, space: FlowSpace) -> dict[str, Tensor]:
        return space.spectra() | {"habits": torch.ones_like(self.known[None, 1:, 0])}

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        known = (
            self.known if space is self.space else space.join(space.carried(self.space.split(self.known), self.space))
        )
        return (space.join(blocks) + known[0] + blocks["habits"] @ known[1:])[:, None]
