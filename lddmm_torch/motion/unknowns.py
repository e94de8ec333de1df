"""The unknowns of a solve: named blocks, which the optimiser sees as one vector for each item."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor


class Unknowns:
    """Where each block lies in x (..., size). `shapes` gives the blocks in their order."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        self.size = sum(self.sizes.values())

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Views (..., *shape) of the blocks."""
        parts = x.split_with_sizes(list(self.sizes.values()), -1) if len(self.sizes) > 1 else [x]
        return {
            name: part.view(*x.shape[:-1], *shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def join(self, blocks: Mapping[str, Tensor]) -> Tensor:
        """The inverse of `split`. A block that is missing is zero, and one that is unknown here is dropped."""
        given = {name: blocks[name].flatten(-len(shape)) for name, shape in self.shapes.items() if name in blocks}
        like = next(iter(given.values()))
        parts = [given[n] if n in given else like.new_zeros(*like.shape[:-1], size) for n, size in self.sizes.items()]
        return torch.cat(parts, -1)
