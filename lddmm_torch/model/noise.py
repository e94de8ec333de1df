"""What is expected of the residual: white noise, or errors that are also smooth along the detector and heavy-tailed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.variances import Variances
from lddmm_torch.separable import apply_per_axis, blur, cosines
from lddmm_torch.tensors import constant, from_host

KNEES = (2.0, 8.0, 32.0)  # half waves across the detector, up to which each smooth part's spectrum is flat
FIRST_SHARE = 0.1  # of the white part's variance, at which each other part starts
MEDIAN_SQUARE = 0.455  # of a standard normal number
WINDOW = {1: 3.0, 2: 1.3, 3: 1.0}  # bins, by the detector's axes; about ten errors in it share their variance
TAILS = 4.0  # Student's degrees of freedom, for the variances of a window and of a view
LEAST_LOCAL = 0.5  # of the typical variance; air is not trusted more, however quiet it is


@dataclass(frozen=True, eq=False)
class Detector:
    """One item's residual is (views, *bins), and the bins have sides of the lengths `extent`, in any unit.

    `floor` (B, 1) is the variance that no forward model gets under.
    """

    views: int
    bins: tuple[int, ...]
    extent: tuple[float, ...]
    floor: Tensor

    def unflatten(self, residuals: Tensor) -> Tensor:
        return residuals.unflatten(-1, (self.views, *self.bins))


@dataclass(frozen=True, eq=False)
class Noise:
    """White Gaussian noise of an unknown variance, and the base of any other noise model.

    Residuals are flat, (B, M), and stacks of them (B, S, M). A model is a value: each method returns a new one.
    """

    variances: Any = None
    detector: Any = None

    def on_level(self, detector: Detector, residual: Tensor) -> Self:
        """The model for a level, given the `residual` with which that begins."""
        spectra = self.spectra(detector, residual)
        if self.variances is not None:
            return replace(self, variances=Variances(spectra, self.variances.levels), detector=detector)._fed(residual)
        shares = from_host([1] + [FIRST_SHARE] * (len(spectra) - 1), residual)
        levels = shares * (residual.square().mean(1, True) + detector.floor)
        return replace(self, variances=Variances(spectra, levels), detector=detector)

    def spectra(self, detector: Detector, like: Tensor) -> Tensor:
        """Those (parts, n) of its `Variances`."""
        return like.new_ones(1, like.shape[1])

    @cached_property
    def variance(self) -> Tensor:
        """(B, 1): that of white noise which would leave as much of the data's information."""
        return self._total.log().mean(1, True).exp()

    def log_determinant(self) -> Tensor:
        """That (B,) of the covariance."""
        return self._total.log().sum(1)

    def whiten(self, residuals: Tensor, transpose: bool = False) -> Tensor:
        """The linear map of stacks after which the noise is standard normal, or its transpose."""
        return residuals * self._gains[:, None]

    def simulated(self, normal: Tensor) -> Tensor:
        """Whitened noise of the size that this model expects, from stacks of standard `normal` numbers."""
        return normal

    def updated(self, residual: Tensor, simulated: Tensor, pace: Tensor) -> Self:
        """After a fit has left `residual`, and fits to simulated scans the whitened residuals `simulated`.

        Each item goes its share `pace` (B, 1) of the way.
        """
        squares = self._squares(torch.cat([self.whiten(residual[:, None]), simulated], 1))
        squares = squares * (self.variances.total / self._total)[:, None]
        return replace(self, variances=self.variances.updated(squares, pace))

    def __getitem__(self, items: list[int]) -> Self:
        if self.variances is None:
            return self
        detector = replace(self.detector, floor=self.detector.floor[items])
        return replace(
            self, variances=Variances(self.variances.spectra, self.variances.levels[items]), detector=detector
        )

    def _fed(self, residual: Tensor) -> Self:
        """With the white noise that `residual` holds beyond this model's. A coarser level hid it under its floor."""
        squares = self._modes(residual).square() / self._total
        typical = squares.where(squares > 0, math.nan).nanmedian(1, True)[0].nan_to_num() / MEDIAN_SQUARE
        levels = self.variances.levels.clone()
        levels[:, :1] += (typical - 1).clamp(min=0) * self._total.median(1, True)[0]
        return replace(self, variances=replace(self.variances, levels=levels))

    def _modes(self, residuals: Tensor, back: bool = False) -> Tensor:
        """To the coordinates of the `spectra`, or `back`."""
        return residuals

    def _squares(self, whitened: Tensor) -> Tensor:
        """Each entry's share of the squared norm, in the coordinates of the `spectra`."""
        return whitened.square()

    @cached_property
    def _total(self) -> Tensor:
        return self.variances.total + self.detector.floor

    @cached_property
    def _gains(self) -> Tensor:
        return self._total.rsqrt()


@dataclass(frozen=True, eq=False)
class ScannerNoise(Noise):
    """Each view's errors are the sum of white noise and of parts that are smooth along the detector.

    They stand for the template's finer flaws too. With `exposure` one part is a constant in each view, and with `couch`
    one is the same in all rows of a panel. With `smooth`, the sum also has Student's tails: its variance differs from
    view to view, and from place to place within a view.

    Attributes:
        weights: (B, M), the precision of each filtered error, relative to a typical one.
        seen: (B, M), the share of each error's variance that is its own, and not the least that is assumed.
        excess: (B, views), each view's mean squared error over the median view's.
    """

    smooth: bool = True
    exposure: bool = True
    couch: bool = True
    weights: Any = None
    seen: Any = None
    excess: Any = None

    def on_level(self, detector: Detector, residual: Tensor) -> Self:
        if self.weights is not None and self.weights.shape == residual.shape:
            return self
        return Noise.on_level(self, detector, residual)._reweighted(residual)

    def names(self, detector: Detector) -> tuple[str, ...]:
        """Those of its parts."""
        panel = len(detector.bins) == 2 and detector.views > 1
        smooth = ["noise"] * len(KNEES) * self.smooth
        return "white", *smooth, *["exposure"] * self.exposure, *["couch"] * (self.couch and panel)

    def spectra(self, detector: Detector, like: Tensor) -> Tensor:
        return _spectra(self.names(detector), detector.bins, detector.extent, like).repeat(1, detector.views)

    def log_determinant(self) -> Tensor:
        return Noise.log_determinant(self) - self.weights.log().sum(1)

    def whiten(self, residuals: Tensor, transpose: bool = False) -> Tensor:
        modes = self._modes(residuals * self._roots if transpose else residuals) * self._gains[:, None]
        filtered = self._modes(modes, back=True)
        return filtered if transpose else filtered * self._roots

    def simulated(self, normal: Tensor) -> Tensor:
        return normal * self.seen.sqrt()[:, None]

    def updated(self, residual: Tensor, simulated: Tensor, pace: Tensor) -> Self:
        return Noise.updated(self, residual, simulated, pace)._reweighted(residual, pace > 0)

    def parts(self, residual: Tensor) -> dict[str, Tensor]:
        """The likeliest share (B, M) of `residual` for each name of a part."""
        modes, found = self._modes(residual) / self._total, dict[str, Tensor]()
        for part, name in enumerate(self.names(self.detector)):
            own = self._modes(modes * self.variances.levels[:, part, None] * self.variances.spectra[part], back=True)
            found[name] = own + found[name] if name in found else own
        return found

    def __getitem__(self, items: list[int]) -> Self:
        own = {name: getattr(self, name)[items] for name in ("weights", "seen", "excess")}
        return replace(Noise.__getitem__(self, items), **own)

    def _reweighted(self, residual: Tensor, chosen: Tensor | None = None) -> Self:
        """The expected precisions under Student's distribution: first each view's, and then each window's."""
        detector, tiny = self.detector, torch.finfo(residual.dtype).tiny
        if not self.smooth:
            ones = torch.ones_like(residual)
            return replace(self, weights=ones, seen=ones, excess=ones[:, : detector.views])
        squares = (
            self._modes(self._modes(residual) * self._gains, back=True).square().unflatten(1, (detector.views, -1))
        )
        means = squares.mean(2)
        masked = means == 0
        excess = means / means.masked_fill(masked, math.nan).nanmedian(1, True)[0].nan_to_num().clamp(min=LEAST_LOCAL)
        of_view = ((TAILS + 1) / (TAILS + excess))[..., None]
        local = blur(
            detector.unflatten((squares * of_view).flatten(1)), [WINDOW[len(detector.bins)]] * len(detector.bins)
        )
        local = local.flatten(2)
        typical = local.sqrt().mean(2).masked_fill(masked, math.nan).nanmean(1).nan_to_num()
        local = local / (typical.square() + tiny)[:, None, None] + tiny
        new = {"weights": of_view / (local + LEAST_LOCAL), "seen": local / (local + LEAST_LOCAL), "excess": excess}
        new = {name: values.flatten(1) for name, values in new.items()}
        if chosen is not None:
            new = {name: torch.where(chosen, values, getattr(self, name)) for name, values in new.items()}
        return replace(self, **new)  # type: ignore[arg-type]

    def _squares(self, whitened: Tensor) -> Tensor:
        return self._modes(whitened * self._roots) * self._modes(whitened / self._roots)

    def _modes(self, residuals: Tensor, back: bool = False) -> Tensor:
        waves = self._waves if back else [each.T for each in self._waves]
        return apply_per_axis(waves, self.detector.unflatten(residuals)).reshape(residuals.shape)

    @cached_property
    def _waves(self) -> list[Tensor]:
        return [cosines(size, size, self.variances.levels) for size in self.detector.bins]

    @cached_property
    def _roots(self) -> Tensor:
        return self.weights.sqrt()[:, None]


@constant
def _spectra(names: tuple[str, ...], bins: tuple[int, ...], extent: tuple[float, ...], like: Tensor) -> Tensor:
    """Over the cosine modes of one view. A mode has the same frequency on every level."""
    modes = np.indices(bins).reshape(len(bins), -1)
    frequency = np.linalg.norm(modes.T * max(extent) / np.array(extent), axis=1)
    smooth = iter([(1 + (frequency / knee) ** 2) ** -2.0 for knee in KNEES])
    couch = (1 + modes[0] ** 2) ** -2.0 / (1 + (modes[-1] / KNEES[1]) ** 2)
    others = {"white": np.ones_like(frequency), "exposure": frequency == 0, "couch": couch}
    return from_host([next(smooth) if name == "noise" else others[name] for name in names], like)
