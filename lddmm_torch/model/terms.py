"""What the model holds besides the motion."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal

import torch
from torch import Tensor

from lddmm_torch.model.priors import Prior
from lddmm_torch.motion.unknowns import Unknowns
from lddmm_torch.optim.linear import Linear, pull_back, with_transpose
from lddmm_torch.tensors import column

Addition = Callable[[Tensor], Tensor]


class Term:
    """A block of unknowns that adds something to the deformed template, or to its projections.

    The addition is linear in the block's values, and may depend on the array that it is added to, entry by entry.
    Autodiff supplies the derivatives, and the data set the variances of the values.

    Attributes:
        name: of the block.
        acts_on: "image" or "views".
        shape: of one item's values.
        prior: takes the place of the Gaussian with the variances of `spectra`.
        origin: the values (B, *shape) at which nothing is added, unless those are zeros.
    """

    name: ClassVar[str]
    acts_on: ClassVar[Literal["image", "views"]]
    shape: tuple[int, ...]
    prior: Prior | None = None
    origin: Tensor | None = None

    def at(self, array: Tensor) -> Addition:
        """The map from stacks of values (B, S, *shape) to what they add (B, S, C, ...) to `array` (B, C, ...)."""
        raise NotImplementedError

    def spectra(self, like: Tensor) -> Tensor:
        """The variances (parts, *shape) to start from. Those of the parts add up, and the data scale each part."""
        return like.new_ones(1, *self.shape)

    def possible(self, values: Tensor) -> Tensor:
        """The `values` (B, *shape), with zeros for those that physics rules out. Those are weak evidence for it."""
        return values

    def on_level(self, template: Tensor, views: Tensor) -> "Term":
        """The term for a level with this template (B, C, *shape), whose projections are `views`."""
        return self

    def carried(self, values: Tensor) -> Tensor:
        """What `values` (..., *shape) of another level are on this one."""
        return values


class Terms(Unknowns):
    """The terms that act on one array. Each sees that array without the others' additions."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__({term.name: term.shape for term in terms})
        self.terms = terms

    def additions(self, array: Tensor, x: Tensor) -> dict[str, Tensor]:
        """What each term adds to `array` for the values x (B, size)."""
        return self._added([term.at(array) for term in self.terms], x) if self.terms else {}

    def __call__(self, array: Tensor, x: Tensor) -> Tensor:
        return sum(self.additions(array, x).values(), array)

    def linearize(self, array: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Linear]:
        """The changed array, its slope (B, 1, C, ...) in each entry of the array, and its Jacobian in x."""
        with torch.enable_grad():
            source = array.detach().requires_grad_()
            maps = [term.at(source) for term in self.terms]
            changed = sum(self._added(maps, x).values(), source)
        (slope,) = pull_back([changed], [source], [column([1], array).expand_as(changed)], keep_graph=False)

        def apply(steps: Tensor) -> Tensor:
            first, *others = (add(block) for add, block in zip(maps, self.split(steps).values(), strict=True))
            return sum(others, first).expand(*steps.shape[:2], *array.shape[1:])

        return changed.detach(), slope[:, None], with_transpose(apply, x)

    def _added(self, maps: Sequence[Addition], x: Tensor) -> dict[str, Tensor]:
        each = zip(self.terms, maps, self.split(x[:, None]).values(), strict=True)
        return {
            t.name: add(values if t.origin is None else values - t.origin[:, None]).squeeze(1)
            for t, add, values in each
        }
