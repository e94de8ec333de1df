"""The residuals of a few frames, which are evaluated as one batch."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective import NCC
from lddmm_torch.objective.linear import Function, Linear
from lddmm_torch.objective.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.objective.noise import Bands, Whitening
from lddmm_torch.separable import resize
from lddmm_torch.series.inputs import Views
from lddmm_torch.series.stage import Stage

SAME_POINT = 1e-5  # unknowns that differ by less, relative to their size, differ by rounding


class Group:
    """Frames whose sinograms have one shape on this `stage`. Each has its own intensity scale and noise level.

    The last prediction is remembered, and with `keeps` its Jacobian too, which takes several images a frame.
    """

    def __init__(self, stage: Stage, frames: Sequence[Views], keeps: bool = True) -> None:
        self.stage, self.keeps = stage, keeps
        self.frames = frames = [views if stage.is_finest else coarse_views(views, stage) for views in frames]
        data, weights = torch.stack([views.data for views in frames])[:, None], None
        if any(views.weights is not None for views in frames):
            each = [torch.ones_like(views.data) if views.weights is None else views.weights for views in frames]
            weights = torch.stack(each)[:, None]
        projectors = [views.projector for views in frames]
        self.projection = Linear(_each(projectors), _each([projector.adjoint for projector in projectors]))
        self.misfit = Misfit(self.projection.apply, data, weights, NCC())
        self.counts = np.array([int(frame.count_nonzero()) for frame in self.misfit.root.expand_as(data)])
        self.bands = Bands(tuple(data.shape[3:]), tuple(data.shape[3:]), data)
        self._last: tuple[Tensor, Tensor, Callable[[], Linear] | None] | None = None

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        """The residuals (frames, M) at x (frames, size), in units of the noise, and a builder of their Jacobian."""
        prediction, warp = self._predict(x, needs_jacobian=True)
        residual, comparison = self.misfit.linearize_residual(prediction)
        assert warp is not None
        return residual, cache(lambda: warp().then(self.projection).then(comparison))

    def errors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals (frames, 1, views, ...) before whitening, relative to each frame's data, and the scales."""
        prediction = self._predict(x, needs_jacobian=False)[0]
        scales = self.misfit.intensity_scale(prediction)
        scaled = prediction * scales.view(-1, *[1] * (prediction.ndim - 1))
        return scaled * self.misfit.to_unit - self.misfit.unit_data, scales

    def set_noise(self, misfits: np.ndarray, gains: Sequence[float] = (1.0,)) -> None:
        """Take each frame's noise to have the norm `misfits` relative to its data, and be white after `gains`."""
        factors = np.sqrt(self.counts) / (RESIDUAL_FACTOR * misfits)
        self.misfit = self.misfit.whitened(Whitening(self.bands, [tuple(f * np.array(gains)) for f in factors]))

    def forget(self) -> None:
        """Free what is remembered."""
        self._last = None

    def _predict(self, x: Tensor, needs_jacobian: bool) -> tuple[Tensor, Callable[[], Linear] | None]:
        if self._last is not None and (self.keeps or not needs_jacobian):
            point, prediction, warp = self._last
            if (point - x).norm() <= SAME_POINT * point.norm():
                return prediction, warp
            del warp
        self.forget()
        images, warp = self.stage.linearize(x)
        prediction = self.projection.apply(images)
        self._last = x, prediction, warp if self.keeps else None
        return prediction, warp


def _each(functions: Sequence[Function]) -> Function:
    """Each frame's own function on its part of a batch."""
    return lambda batch: torch.stack([function(item) for function, item in zip(functions, batch, strict=True)])


def coarse_views(views: Views, stage: Stage) -> Views:
    """A frame's views on a coarse stage, less the error that this stage makes in projecting the template.

    That error is alike in all frames, so it would otherwise pass for motion that they share.
    """
    projector = views.projector.coarsen(stage.template.shape)
    bins, fine = projector.sinogram_shape[1:], views.projector(stage.original)
    weights = torch.ones_like(fine) if views.weights is None else views.weights
    unit = fine / fine.abs().max()
    scale = (weights * unit * views.data).sum() / (weights * unit * fine).sum()
    binned = resize(weights, bins)
    change = resize(weights * (views.data - scale * fine), bins) / binned.clamp(min=torch.finfo(fine.dtype).tiny)
    return Views(scale * projector(stage.template) + change, None if views.weights is None else binned, projector)
