"""The warp of a template in parts, from warps of the whole."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from lddmm_torch.motion.flow import ROUGHNESS, FlowSpace
from lddmm_torch.optim.linear import Linear, with_transpose

Linearized = Callable[[Tensor], tuple[Tensor, Callable[[], Linear]]]


class PartsWarp:
    """`PiecewiseDeformation.warp_image`, from the warp of the `template` and those of each part's `Parts.regions`."""

    def __init__(self, space: FlowSpace, template: Linearized, regions: Sequence[Linearized]) -> None:
        self.space, self.template, self.regions = space, template, regions

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        roughness = self.space.split(x)[ROUGHNESS].view(-1, 1, *[1] * self.space.ndim)
        flows = self._flows(x).unbind(1)
        parts = [
            _Part(self.template(f[:, 0]), warp(f[:, 1]), roughness, len(flows))
            for f, warp in zip(flows, self.regions, strict=True)
        ]

        def jacobian() -> Linear:
            links, to_flows = [part.jacobian() for part in parts], with_transpose(self._flows, x)
            slope = reduce(torch.add, (part.image * part.roughening for part in parts))[:, None]

            def apply(steps: Tensor) -> Tensor:
                total = slope * self.space.split(steps)[ROUGHNESS].view(*steps.shape[:2], *roughness.shape[1:])
                for link, own in zip(links, self._flows(steps).unbind(2), strict=True):
                    total += link.apply(own)
                return total

            def transpose(pulls: Tensor) -> Tensor:
                moving = to_flows.transpose(torch.stack([link.transpose(pulls) for link in links], 2))
                return moving + self.space.join({ROUGHNESS: (slope * pulls).flatten(2).sum(2, True)})

            return Linear(apply, transpose)

        return reduce(torch.add, (part.image * part.share for part in parts)), jacobian

    def _flows(self, x: Tensor) -> Tensor:
        """(..., parts, 2, single.size): that of each part's matter, and that of its region."""
        flows, border = self.space.of_parts(x).split([len(self.regions), 1], -2)
        return torch.stack([flows, flows + border], -2)


class _Part:
    """The product of one part's `image` and its `share`, whose slope in the roughness is `roughening`."""

    def __init__(
        self,
        image: tuple[Tensor, Callable[[], Linear]],
        region: tuple[Tensor, Callable[[], Linear]],
        roughness: Tensor,
        count: int,
    ) -> None:
        (self.image, self.of_image), (regions, self.of_regions) = image, region
        self.mixing = torch.cat([torch.ones_like(roughness), roughness], 1)
        self.share, self.roughening = (self.mixing * regions).sum(1, True) + 1 / count, regions[:, 1:]

    def jacobian(self) -> Linear:
        """In the two flows (B, S, 2, size)."""
        matter, region = self.of_image(), self.of_regions()
        image, share, mixing = self.image[:, None], self.share[:, None], self.mixing[:, None]

        def apply(steps: Tensor) -> Tensor:
            shares = (mixing * region.apply(steps[:, :, 1])).sum(2, True)
            return torch.addcmul(share * matter.apply(steps[:, :, 0]), image, shares)

        def transpose(pulls: Tensor) -> Tensor:
            shares = (image * pulls).sum(2, True)
            return torch.stack([matter.transpose(share * pulls), region.transpose(mixing * shares)], 2)

        return Linear(apply, transpose)
