"""What was found in one scan: how to take it out of the data, and how large it is."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.physics.binning import on_bins
from lddmm_torch.physics.corrections import Finding
from lddmm_torch.physics.fit import Fit, Views

# Shares of the longest line integral: a ray misses the object below the first, and is in its shadow above the second.
AIR, SHADOW = 0.02, 0.15
LEAST_EXPOSURE = 0.003  # of the longest line integral; an imperfect template passes for smaller ones


def level_in_air(views: Views) -> float:
    """The mean of the data over the rays that miss the object; NaN if none does."""
    air = views.weights * (views.prediction < AIR)
    return float((air * views.data).sum() / air.sum())


@dataclass(frozen=True, eq=False)
class Flaws:
    """The `fit` to binned `views`, with the line integrals (views, *bins) of a `couch` if there is one."""

    fit: Fit
    views: Views
    couch: Tensor | None

    def correct(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """The object's line integrals behind `data` (views, *bins), and weights that keep their noise as it was."""
        integrals, slopes = self.fit.response.invert(data)
        if self.couch is not None:
            integrals = integrals - on_bins(self.couch, data.shape[1:])
        return integrals, slopes.detach().square()

    def findings(self) -> list[Finding]:
        response, found = self.fit.response, []
        integrals = self.fit.scale * self.views.prediction
        exposure, scatter = response.on_panel(integrals)
        if scatter is not None:
            shadow = self.views.weights * (self.views.prediction > SHADOW)
            total = torch.exp(exposure - self.views.data)
            scattered = (shadow * scatter.exp().minimum(total)).sum()
            size = float(scattered / ((shadow * total).sum() - scattered))
            found.append(Finding("scatter", size, f"Scatter is {size:.0%} of the primary beam in the object's shadow."))
        if "exposure" in self.fit.parts:
            found += self._exposure()
        if "hardening" in self.fit.parts:
            size = 1 - 1 / (1 + float(response.hardening * integrals.max()))
            found.append(Finding("hardening", size, f"Beam hardening lowers the longest line integral by {size:.0%}."))
        if self.couch is not None:
            size = float(self.couch.mean())
            text = f"A couch or holder that the template lacks adds {size:.2g} to the mean line integral."
            found.append(Finding("couch", size, text))
        return found

    def _exposure(self) -> list[Finding]:
        """Only rays that miss the object tell a level that all views share from the other flaws."""
        offsets, least = self.fit.response.exposure, LEAST_EXPOSURE * float(self.views.data.max())
        level, spread = float(offsets.mean()), float(offsets.std(correction=0))
        alone = self.fit.parts == ("exposure",) and self.couch is None
        confirmed = self.couch is None and abs(level_in_air(self.views) - level) < abs(level) / 4
        level, spread = level * (abs(level) > least and (alone or confirmed)), spread * (spread > least)
        texts = [f"Exposure changes the line integrals by ±{spread:.2g} from view to view."] if spread else []
        if level:
            other = "" if confirmed or level < 0 else ", unless hardening or a couch dims all rays alike"
            texts.append(f"All line integrals are off by {level:+.2g}: the open beam's intensity is wrong{other}.")
        return [Finding("exposure", math.hypot(level, spread), " ".join(texts))] if texts else []
