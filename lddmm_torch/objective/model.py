"""The forward model of one level: from the unknowns to the projections."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective.compiled import CompiledFunction
from lddmm_torch.objective.linear import Linear, Linearization, linearize
from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.motion import Motion
from lddmm_torch.objective.terms import Term
from lddmm_torch.objective.unknowns import Unknowns
from lddmm_torch.objective.warp import Warp, fast_warp

Predicted = tuple[Tensor, Callable[[], Linear]]  # a value, and a function that builds its Jacobian


class Model:
    """x (B, size) → the warp of `template` (B, C, *shape) → terms on the image → K → terms on the projections.

    `plain` linearises all of it by plain autograd, as a PDE of the user's does anyway.
    """

    def __init__(
        self, motion: Motion, template: Tensor, pde: PDE, terms: Sequence[Term] = (), plain: bool = False
    ) -> None:
        self.motion, self.template, self.pde, self.terms, self.plain = motion, template, pde, terms, plain
        self._extra = Unknowns({term.name: term.shape for term in terms})
        self.unknowns = Unknowns(motion.shapes | self._extra.shapes)

    def parts(self, x: Tensor) -> Sequence[Tensor]:
        """The motion's unknowns, and those of the terms."""
        return x.split([self.motion.size, self._extra.size], -1)

    def deformation(self, x: Tensor) -> Deformation:
        return self.motion.deformation(self.parts(x)[0])

    def warped(self, x: Tensor) -> Tensor:
        """f(v) by the public modules, differentiable in everything and to any order."""
        return self.deformation(x).warp_image(self.template, pde=self.pde)

    def quickly_warped(self, moving: Tensor) -> Tensor:
        """f(v) for the motion's unknowns, with no gradient."""
        if isinstance(self.warp, CompiledFunction):
            return self.warp.linearize(moving)[0]
        return self.motion.deformation(moving).warp_image(self.template, pde=self.pde)

    def image(self, x: Tensor, warped: Tensor) -> Tensor:
        """What is projected."""
        return self._through("change_image", warped, self.parts(x)[1])

    def prediction(self, x: Tensor, image: Tensor, misfit: Misfit) -> Tensor:
        """What is compared with the data."""
        return self._through("change_prediction", misfit.predict(image), self.parts(x)[1])

    def __call__(self, x: Tensor, misfit: Misfit) -> Tensor:
        return self.prediction(x, self.image(x, self.warped(x)), misfit)

    def linearize(self, x: Tensor, misfit: Misfit) -> Predicted:
        """The prediction, and its Jacobian, which a rejected trial never builds."""
        if self.warp is None:
            prediction, whole = linearize(partial(self, misfit=misfit), x)
            return prediction, lambda: whole
        moving, extra = self.parts(x)
        image, warp_jacobian = self.warp.linearize(moving)
        before = self._linearize_terms("change_image", image, extra)
        prediction, projection = misfit.linearize_prediction(before.value if before else image)
        after = self._linearize_terms("change_prediction", prediction, extra)
        if not self.terms:
            return prediction, cache(lambda: warp_jacobian().then(projection))
        chain = cache(lambda: self._chain(warp_jacobian(), before, projection, after))
        return after.value if after else prediction, chain

    @cached_property
    def warp(self) -> Warp | None:
        return None if self.plain else fast_warp(self.motion, self.pde, self.template)

    def _through(self, method: str, array: Tensor, extra: Tensor) -> Tensor:
        blocks = self._extra.split(extra) if self.terms else {}
        for term in self.terms:
            array = getattr(term, method)(array, blocks[term.name])
        return array

    def _linearize_terms(self, method: str, array: Tensor, extra: Tensor) -> Linearization | None:
        acts = any(term.overrides(method) for term in self.terms)
        return Linearization(partial(self._through, method), array, extra) if acts else None

    def _chain(
        self, warp: Linear, before: Linearization | None, projection: Linear, after: Linearization | None
    ) -> Linear:
        def apply(steps: Tensor) -> Tensor:
            moving, extra = self.parts(steps)
            image = warp.apply(moving)
            views = projection.apply(before.apply(image, extra) if before else image)
            return after.apply(views, extra) if after else views

        def transpose(views: Tensor) -> Tensor:
            views, *late = after.transpose(views) if after else [views]
            image = projection.transpose(views)
            image, *early = before.transpose(image) if before else [image]
            first, *other = late + early
            return torch.cat([warp.transpose(image), sum(other, first)], -1)

        return Linear(apply, transpose)
