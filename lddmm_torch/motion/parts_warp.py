"""The warp of a template in parts, from warps of the whole."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.optim.linear import Linear, with_transpose

Linearized = Callable[[Tensor], tuple[Tensor, Callable[[], Linear]]]


class PartsWarp:
    """`PiecewiseDeformation.warp_image`, from the warp of the `template` and those of the `Parts.excesses`."""

    def __init__(self, space: FlowSpace, template: Linearized, regions: Sequence[Linearized]) -> None:
        self.space, self.template, self.regions = space, template, regions

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        flows, carriers = (half.unbind(1) for half in self._flows(x).chunk(2, 1))
        images, of_images = zip(*map(self.template, flows), strict=True)
        excesses, of_shares = zip(*(warp(own) for warp, own in zip(self.regions, carriers, strict=True)), strict=True)
        shares = [excess + 1 / len(flows) for excess in excesses]

        def jacobian() -> Linear:
            links = [build() for build in (*of_images, *of_shares)]
            factors = [factor[:, None] for factor in (*shares, *images)]

            def apply(steps: Tensor) -> Tensor:
                each = zip(links, factors, steps.unbind(2), strict=True)
                return reduce(torch.Tensor.add_, (factor * link.apply(own) for link, factor, own in each))

            def transpose(pulls: Tensor) -> Tensor:
                each = zip(links, factors, (*images, *shares), strict=True)
                return torch.stack(
                    [
                        link.transpose((factor * pulls).sum_to_size(*pulls.shape[:2], *own.shape[1:]))
                        for link, factor, own in each
                    ],
                    2,
                )

            return with_transpose(self._flows, x).then(Linear(apply, transpose))

        return reduce(torch.add, map(torch.mul, shares, images)), jacobian

    def _flows(self, x: Tensor) -> Tensor:
        """Those of the parts, and then those of their regions."""
        flows, border = self.space.of_parts(x).split([len(self.regions), 1], -2)
        return torch.cat([flows, flows + border], -2)
