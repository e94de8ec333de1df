"""One scan, and the search for its flaws."""

from functools import cached_property

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.physics.binning import bin_views, on_bins
from lddmm_torch.physics.corrections import Corrections, Finding
from lddmm_torch.physics.couch import Couch
from lddmm_torch.physics.cut_ends import CutEnds, Face
from lddmm_torch.physics.fit import Views, fit_response
from lddmm_torch.physics.flaws import AIR, Flaws, level_in_air
from lddmm_torch.physics.selection import best_fit
from lddmm_torch.tomography import Projector

# Only data that can be -log(I / I₀) have scatter or hardening: those whose longest line integral is in this range.
LOGARITHMS = (0.5, 14.0)
# Few views leave so much freedom that matter on any side explains some of any error. So a couch must lower the misfit
# by the first factor if the rays beside the body are dimmed. Else it needs the second, and a lead on the opposite side.
SEEN_GAIN, HIDDEN_GAIN, ONE_SIDED = 1.2, 1.5, 2.0
LEAST_KEPT = 0.02  # with a smaller share of the rays left, a solve is better off with all of them
LEAST_REPORTED = 0.01  # share of the rays


class Scan:
    """An item of a batch: `template` (C, *shape), and `data` and `weights` (C, views, *bins) as measured."""

    def __init__(
        self,
        corrections: Corrections,
        template: Tensor,
        data: Tensor,
        weights: Tensor | None,
        projector: Projector,
        faces: list[Face],
    ) -> None:
        self.corrections, self.template, self.projector = corrections, template.sum(0), projector
        self.data, self.weights = data, weights
        self.flaws: Flaws | None = None
        self.inside: Tensor | None = None  # each ray's weight for staying within the template
        least = None if weights is None or not faces else weights.amin(0)
        self.cut_ends = CutEnds(self.template, faces, projector, data.sum(0), least) if faces else None

    @property
    def is_cut(self) -> bool:
        """Whether the object goes on past a face of the template."""
        return self.cut_ends is not None and bool(self.cut_ends.open)

    def follow(self, deformation: Deformation | None) -> None:
        """Weight the rays by where the template's cut ends now are."""
        assert self.cut_ends is not None
        inside = self.cut_ends.weights(deformation)
        self.inside = inside if LEAST_KEPT < float(inside.mean()) < 1 - LEAST_REPORTED else None

    def search(self, views: Views, prediction: Tensor) -> None:
        """Fit the flaws anew, to the `views` that were binned from the `prediction` (views, *bins)."""
        volume, logarithms = self.template.ndim == 3, LOGARITHMS[0] < float(views.data.max()) < LOGARITHMS[1]
        possible = {"exposure": True, "hardening": logarithms, "scatter": logarithms and volume}
        allowed = tuple(name for name, can_be in possible.items() if can_be and getattr(self.corrections, name))
        couch = self._find_couch(allowed, views, prediction) if self.corrections.couch and volume else None
        fit = best_fit(allowed, views, 0.0 if couch is None else _on(couch, views))
        self.flaws = Flaws(fit, views, couch) if fit.parts or couch is not None else None

    def correct(self, data: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """`data` without the flaws, and `weights` times each ray's worth after that."""
        weights = torch.ones_like(data) if weights is None else weights
        if self.flaws is not None:
            integrals, kept = self.flaws.correct(data[0])
            data, weights = integrals[None], weights * kept
        return data, weights if self.inside is None else weights * self.inside

    def findings(self) -> list[Finding]:
        found = [] if self.flaws is None else self.flaws.findings()
        if self.cut_ends is not None and (size := self.cut_ends.share_leaving()) > LEAST_REPORTED:
            cure = "too many to leave out" if self.inside is None else "and were left out"
            text = f"{size:.0%} of the rays meet the object past the template's cut ends, {cure}."
            found.append(Finding("cut_ends", size, text))
        return found

    def _find_couch(self, allowed: tuple[str, ...], views: Views, prediction: Tensor) -> Tensor | None:
        plain = fit_response(allowed, views)
        data, weights = bin_views(self.data[0], self.usable(), prediction.shape[1:])
        integrals, slopes = plain.response.invert(data)
        scale = plain.scale * views.prediction.mean() / prediction.mean()
        excess = integrals - scale * prediction + plain.response.exposure[:, None, None]
        couch, lead = self._couch.fit(excess, weights * slopes.square())
        better = fit_response(allowed, views, _on(couch, views))
        gain = float(plain.residual.square().sum() / better.residual.square().sum())
        seen = gain > SEEN_GAIN and level_in_air(views) > AIR * float(views.data.max())
        return couch if seen or (gain > HIDDEN_GAIN and lead > ONE_SIDED) else None

    def usable(self) -> Tensor | None:
        """The weights (views, *bins) of the first channel's measured data."""
        if self.weights is None:
            return self.inside
        return self.weights[0] if self.inside is None else self.weights[0] * self.inside

    @cached_property
    def _couch(self) -> Couch:
        return Couch(self.template, self.projector)


def _on(couch: Tensor, views: Views) -> Tensor:
    return on_bins(couch, views.data.shape[1:])
