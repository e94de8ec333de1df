"""The flaws of template and scanner that a solve has fitted, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lddmm_torch.model.binning import on_bins
from lddmm_torch.model.corrections import Finding
from lddmm_torch.model.distances import best_factors
from lddmm_torch.model.misfit import RESIDUAL_FACTOR
from lddmm_torch.model.noise import ScannerNoise
from lddmm_torch.model.problem import Problem
from lddmm_torch.model.task import Task
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.tensors import from_host

NOTICEABLE = 0.01  # a flaw is named if it changes the views, or the image, by this share beyond a common factor
SHADOW = 0.15  # of the longest line integral; a ray above it is in the object's shadow
SPOILED = 20.0  # times the median view's squared error, which Student's tails give to one sound view in 200


@dataclass(frozen=True, eq=False)
class Flaws:
    """What the model adds to the projections of a batch, by name, in the data's unit and on the solved bins.

    `smooth` is the norm of the errors that are smooth along the detector, over that of the white ones, and `excess`
    (B, views) each view's squared error over the median view's.
    """

    views: Tensor
    added: dict[str, Tensor]
    smooth: Tensor | None = None
    excess: Tensor | None = None

    @classmethod
    def of(cls, problem: Problem, x: Tensor, projections: Tensor) -> "Flaws":
        model, misfit, noise = problem.model, problem.misfit, problem.misfit.noise
        added = model.on_views.additions(projections, model.parts(x)[2])
        prediction = sum(added.values(), projections)
        scale = misfit.intensity_scale(prediction).view_as(misfit.unit)
        views, added = scale * projections, {name: scale * each for name, each in added.items()}
        shown = [name for name, items in cls(views, added).noticeable.items() if name in _DESCRIPTIONS and any(items)]
        if shown and model.on_image.terms:
            # A template from the same scanner holds its flaws already, and the fit then moves them from image to views.
            bare = x.detach().clone()
            model.parts(bare)[1].zero_()
            by_image = scale * (projections - model.projections(bare, quickly=True))
            for name in shown:
                undone = _share_undone(added[name], by_image, views).view_as(scale) * added[name]
                views, added[name] = views + undone, added[name] - undone
        if not isinstance(noise, ScannerNoise):
            return cls(views, added)
        parts = noise.parts(misfit.unwhitened(prediction))
        root = (misfit.root * misfit.unit).expand_as(views)
        typical = root.flatten(1).amax(1).view_as(misfit.unit)
        added |= {
            n: parts[n].view_as(views) / (-RESIDUAL_FACTOR * typical) for n in ("exposure", "couch") if n in parts
        }
        smooth = parts["noise"].norm(dim=1) / parts["white"].norm(dim=1) if "noise" in parts else None
        return cls(views, added, smooth, noise.excess)

    def __getitem__(self, items: list[int]) -> "Flaws":
        added = {name: each[items] for name, each in self.added.items()}
        return Flaws(self.views[items], added, *(None if a is None else a[items] for a in (self.smooth, self.excess)))

    @cached_property
    def noticeable(self) -> dict[str, list[bool]]:
        """For each item. A smaller flaw is as likely the template's own error as the scanner's."""
        return {
            name: [size > NOTICEABLE for size in beyond_a_factor(self.views + added, self.views)]
            for name, added in self.added.items()
        }

    @property
    def total(self) -> Tensor:
        """Of the scanner's noticeable flaws, and all other additions."""
        total = torch.zeros_like(self.views)
        for name, added in self.added.items():
            counted = [shown or name not in _DESCRIPTIONS for shown in self.noticeable[name]]
            total += added * from_host(counted, added).view(-1, *[1] * (added.ndim - 1))
        return total

    def weighted(self, weights: Tensor | None) -> Tensor | None:
        """`weights` (B, ..., *bins) on any bins, with a spoiled view counting only as much as its error allows."""
        if self.excess is None or not (self.excess > SPOILED).any():
            return weights
        shares = self.excess.reciprocal().where(self.excess > SPOILED, 1).view(*self.views.shape[:3], -1)
        shares = shares.view(*shares.shape[:3], *[1] * (self.views.ndim - 3))
        return shares if weights is None else shares * weights

    def taken_from(self, task: Task) -> Task:
        """The task with the views that the object alone would give."""
        data = task.data - on_bins(self.total, task.data.shape[2:]) if self.added else task.data
        weights = self.weighted(task.weights)
        return replace(task, data=data, weights=None if weights is None else weights.expand_as(data))

    def spoiled(self, item: int) -> list[int]:
        return [] if self.excess is None else [k for k, own in enumerate(self.excess[item].tolist()) if own > SPOILED]

    def findings(self, item: int) -> Iterator[Finding]:
        views = self.views[item]
        for name, added in self.added.items():
            if name in _DESCRIPTIONS and self.noticeable[name][item]:
                yield Finding(name, *_DESCRIPTIONS[name](added[item], views))
        if self.smooth is not None and (size := float(self.smooth[item])) > 1:
            yield Finding(
                "noise", size, f"The errors are mostly smooth along the detector: {size:.1f} times the white."
            )
        if spoiled := self.spoiled(item):
            yield Finding("spoiled_views", len(spoiled), f"The fit gives little weight to {listed('view', spoiled)}.")


def _share_undone(flaw: Tensor, change: Tensor, views: Tensor) -> Tensor:
    """The share (B, 1) of a `flaw` of the `views` that their `change` takes back, beyond a common factor."""
    unit = views.flatten(1).abs().amax(1, True)
    flaw, change, views = (each.flatten(1) / unit for each in (flaw, change, views))
    flaw, change = (each - best_factors(views, each) * views for each in (flaw, change))
    return (-best_factors(flaw, change)).nan_to_num().clamp(0, 1)


def beyond_a_factor(changed: Tensor, arrays: Tensor) -> list[float]:
    """For each item, the relative difference that the best factor on its array leaves."""
    unit = arrays.flatten(1).abs().amax(1, True).clamp(min=torch.finfo(arrays.dtype).tiny)
    changed, arrays = changed.flatten(1) / unit, arrays.flatten(1) / unit
    return ((changed - best_factors(arrays, changed) * arrays).norm(dim=1) / changed.norm(dim=1)).tolist()


def listed(noun: str, indices: Sequence[int], most: int = 8) -> str:
    rest = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"{noun}{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:most]))}{rest}"


def _scatter(added: Tensor, views: Tensor) -> tuple[float, str]:
    """The size is the scatter over the primary beam in the object's shadow, if the data are -log(I / I₀)."""
    shadow = views > SHADOW * views.max()
    size = float(((-views - added)[shadow].logsumexp(0) - (-views)[shadow].logsumexp(0)).expm1())
    return size, f"Scatter lowers the line integrals by {float(-added.sum() / views.sum()):.0%} on average."


def _hardening(added: Tensor, views: Tensor) -> tuple[float, str]:
    size = float(-added.flatten()[views.argmax()] / views.max())
    return size, f"Beam hardening lowers the longest line integral by {size:.0%}."


def _exposure(added: Tensor, views: Tensor) -> tuple[float, str]:
    size = float(added.double().square().mean().sqrt())
    return size, f"The exposure changes each view's line integrals by about {size:.2g}."


def _couch(added: Tensor, views: Tensor) -> tuple[float, str]:
    size = float(added.abs().mean())
    return size, f"Matter that the template lacks in all slices alike, such as a couch, adds about {size:.2g} to a ray."


_DESCRIPTIONS = {"scatter": _scatter, "hardening": _hardening, "exposure": _exposure, "couch": _couch}


def image_findings(warped: Tensor, added: dict[str, Tensor]) -> list[list[Finding]]:
    """For each item's deformed template, and what the terms add to it."""
    texts = {
        "intensity": "intensities are another function of the template's",
        "change": "intensities have changed smoothly",
    }
    sizes = {name: beyond_a_factor(warped + added[name], warped) for name in texts if name in added}
    return [
        [
            Finding(name, size, f"The object's {texts[name]}, by {size:.0%} beyond a common factor.")
            for name, each in sizes.items()
            if (size := each[item]) > 3 * NOTICEABLE
        ]
        for item in range(len(warped))
    ]


def corrected_findings(corrector: Corrector, item: int, views: Tensor) -> Iterator[Finding]:
    """What was corrected between the levels, for one item whose fit has these `views`."""
    if corrector.outliers is not None and (count := int((bad := corrector.outliers[item] != 0).sum())):
        text = f"{count} measurements stand out from their neighbours, and were replaced."
        if corrector.task.has_views:
            shares = bad.flatten(0, -2).to(views).mean(0).tolist()
            columns = [column for column, share in enumerate(shares) if share > 0.5 and len(bad[0]) > 1]
            text += f" The detector is faulty in {listed('column', columns)}." if columns else ""
        yield Finding("outliers", count, text)
    if item in corrector.cut_ends and (size := corrector.cut_ends[item].share_leaving()) > NOTICEABLE:
        yield Finding("cut_ends", size, f"{size:.0%} of the rays meet the object past the template's cut ends.")
    if corrector.measured.corrections.cut_ends and corrector.task.has_views:
        profiles = views.abs().sum(0).reshape(views.shape[1], -1, views.shape[-1]).mean(1)
        if cut := int((torch.maximum(profiles[:, 0], profiles[:, -1]) > SHADOW * profiles.amax(1)).sum()):
            text = f"The object reaches past the detector's edge in {cut} of {len(profiles)} views, which does no harm."
            yield Finding("truncation", cut / len(profiles), text)
