"""The forward model of one level: from the unknowns to the predicted views."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.model.operators import Operator, linearize_operator, measure
from lddmm_torch.model.terms import Term, Terms
from lddmm_torch.motion.compiled import CompiledFunction
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.parts_warp import PartsWarp
from lddmm_torch.motion.single import Motion
from lddmm_torch.motion.unknowns import Unknowns
from lddmm_torch.motion.warp import Warp, fast_warp
from lddmm_torch.optim.linear import Linear, linearize

Predicted = tuple[Tensor, Callable[[], Linear]]  # a value, and a function that builds its Jacobian


class Model:
    """x (B, size) → each frame's flow → the warped `template` (B, C, *shape) → terms → K → terms → the views.

    Each frame has its own of the `operators`, or `None` if it has no views, and the frames' views follow each other.
    `plain` linearises all of it by plain autograd, as a PDE of the user's does anyway.
    """

    def __init__(
        self,
        space: FlowSpace,
        motion: Motion,
        template: Tensor,
        pde: PDE,
        operators: Sequence[Operator | None],
        terms: Sequence[Term] = (),
        plain: bool = False,
    ) -> None:
        self.space, self.motion, self.template, self.pde, self.plain = space, motion, template, pde, plain
        self.operators = {frame: operator for frame, operator in enumerate(operators) if operator is not None}
        self.on_image, self.on_views = (Terms([t for t in terms if t.acts_on == where]) for where in ("image", "views"))
        self.terms = [*self.on_image.terms, *self.on_views.terms]
        self.moving = Unknowns(motion.shapes(space))
        self.unknowns = Unknowns(self.moving.shapes | self.on_image.shapes | self.on_views.shapes)

    def parts(self, x: Tensor) -> Sequence[Tensor]:
        """The unknowns of the motion, of the terms on the image, and of those on the views."""
        return x.split_with_sizes([self.moving.size, self.on_image.size, self.on_views.size], -1)

    def flows(self, x: Tensor) -> Tensor:
        """(B, frames, space.size)."""
        return self.motion.flows(self.space, self.moving.split(self.parts(x)[0]))

    def deformation(self, x: Tensor, frame: int = 0) -> Deformation:
        return self.space.deformation(self.flows(x)[:, frame])

    def warped(self, flow: Tensor, quickly: bool = False) -> Tensor:
        """f(v) by the public modules, differentiable in everything and to any order; or `quickly`, with no gradient."""
        if quickly and isinstance(self.warp, CompiledFunction | PartsWarp):
            return self.warp.linearize(flow)[0]
        return self.space.deformation(flow).warp_image(self.template, pde=self.pde)

    def projections(self, x: Tensor, quickly: bool = False) -> Tensor:
        """The views without the terms that act on them."""
        flows, values, views = self.flows(x), self.parts(x)[1], []
        for frame, operator in self.operators.items():
            views.append(
                measure(operator, self.on_image(self.warped(flows[:, frame], quickly), values), self.space.ndim)
            )
        return _joined(views, 2)

    def __call__(self, x: Tensor, quickly: bool = False) -> Tensor:
        return self.on_views(self.projections(x, quickly), self.parts(x)[2])

    def linearize(self, x: Tensor) -> Predicted:
        """The prediction, and its Jacobian, which a rejected trial never builds."""
        if self.warp is None:
            prediction, whole = linearize(self, x)
            return prediction, lambda: whole
        moving, on_image, on_views = self.parts(x)
        flows, mixing = self.motion.linearize(self.space, self.moving.split, moving)
        frames = [self._frame(operator, flows[:, frame], on_image) for frame, operator in self.operators.items()]
        views = _joined([frame.views for frame in frames], 2)
        if mixing is None and not self.terms:
            return views, cache(lambda: frames[0].warp().then(frames[0].projection))
        views, slope, terms = self.on_views.linearize(views, on_views) if self.on_views.terms else (views, None, None)
        return views, cache(lambda: self._chain(flows.shape[1], mixing, frames, slope, terms))

    @cached_property
    def warp(self) -> Warp | None:
        return None if self.plain else fast_warp(self.space, self.pde, self.template)

    def _frame(self, operator: Operator, flow: Tensor, values: Tensor) -> "_Frame":
        assert self.warp is not None
        image, warp = self.warp.linearize(flow)
        image, slope, terms = self.on_image.linearize(image, values) if self.on_image.terms else (image, None, None)
        return _Frame(*linearize_operator(operator, image), cache(warp), slope, terms)

    def _chain(
        self,
        count: int,
        mixing: Linear | None,
        frames: list["_Frame"],
        slope: Tensor | None,
        terms: Linear | None,
    ) -> Linear:
        def apply(steps: Tensor) -> Tensor:
            moving, on_image, on_views = self.parts(steps)
            flows = [moving] if mixing is None else mixing.apply(moving).unbind(2)
            views = _joined(
                [frame.apply(flows[k], on_image) for k, frame in zip(self.operators, frames, strict=True)], 3
            )
            return views if terms is None or slope is None else torch.addcmul(terms.apply(on_views), slope, views)

        def transpose(views: Tensor) -> Tensor:
            late = [] if terms is None else [terms.transpose(views)]
            views = views if slope is None else slope * views
            parts = [views] if len(frames) == 1 else views.split([frame.views.shape[2] for frame in frames], 3)
            flows, *early = zip(
                *(frame.transpose(part) for frame, part in zip(frames, parts, strict=True)), strict=True
            )
            moving = flows[0]
            if mixing is not None:
                seen, none = dict(zip(self.operators, flows, strict=True)), torch.zeros_like(moving)
                moving = mixing.transpose(torch.stack([seen.get(frame, none) for frame in range(count)], 2))
            return torch.cat([moving, *(sum(each[1:], each[0]) for each in early), *late], -1)

        return Linear(apply, transpose)


@dataclass(frozen=True, eq=False)
class _Frame:
    """One frame's `views`, and the links of their Jacobian in its flow and in the terms on the image."""

    views: Tensor
    projection: Linear
    warp: Callable[[], Linear]
    slope: Tensor | None
    terms: Linear | None

    def apply(self, flows: Tensor, values: Tensor) -> Tensor:
        images = self.warp().apply(flows)
        if self.terms is not None and self.slope is not None:
            images = torch.addcmul(self.terms.apply(values), self.slope, images)
        return self.projection.apply(images)

    def transpose(self, views: Tensor) -> list[Tensor]:
        images = self.projection.transpose(views)
        if self.terms is None or self.slope is None:
            return [self.warp().transpose(images)]
        return [self.warp().transpose(self.slope * images), self.terms.transpose(images)]


def _joined(views: list[Tensor], axis: int) -> Tensor:
    return views[0] if len(views) == 1 else torch.cat(views, axis)
