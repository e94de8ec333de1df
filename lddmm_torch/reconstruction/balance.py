"""How far an image has moved from the template, against how far the views show the object to be from it.

By the Fourier slice theorem, each view measures an image's error in one direction. If the directions without a view
are like those with one, that gives the whole error.
"""

import statistics
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.objective.distances import best_factors
from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.noise import by_band
from lddmm_torch.reconstruction.held_out import MOST_NOISE
from lddmm_torch.reconstruction.task import Task, detector_bands
from lddmm_torch.separable import blur
from lddmm_torch.tensors import random_signs
from lddmm_torch.tomography import Projector

# In box units, and at least in pixels. Anything finer is blurred away: noise and the detector's blur decide there.
DETAIL, DETAIL_PIXELS = 1 / 64, 0.7
PROBES = 4  # each has some dozens of independent values in three views, so their sum is good to about a tenth
CENTERING = 3  # a pixel's share of the rays, raised to this power, keeps only the pixels that all views pass
IN_THE_BEAM = 0.2  # from this share of the rays on, a pixel's change counts in full
SLIGHT = 1e-5  # a squared change, relative to the image, that interpolation alone can make


@dataclass(frozen=True)
class Balance:
    """An image's squared `change` from the template, and its squared error that is `left`, over the template's.

    They add up to 1 if the change is a part of the right one, by Pythagoras. Any more has bought nothing in the views.
    """

    change: float
    left: float


def balance_of(task: Task, misfit: Misfit, image: Tensor) -> Balance:
    """For an `image` (1, C, *shape) of one item of a `Projector`, and a `misfit` without a noise model."""
    assert isinstance(task.operator, Projector)
    bands, spacing = detector_bands(task.operator, misfit.data, for_ramp=True), task.grid.spacing
    detail, tiny = max(DETAIL, DETAIL_PIXELS * min(spacing)), torch.finfo(image.dtype).tiny

    def in_image(array: Tensor, counted: Tensor | float = 1.0) -> float:
        return float((blur(array, [detail / step for step in spacing]).square() * counted).sum())

    def in_views(residual: Tensor) -> float:
        smooth = blur(residual.view_as(misfit.data), [detail / task.bin_width] * len(bands.shape)).flatten(1)
        return float(by_band(bands, smooth, smooth)[0] @ bands.frequencies)

    unit = task.template.abs().amax()
    template, scaled = task.template / unit, image / unit
    change = scaled - best_factors(template.flatten(1), scaled.flatten(1)) * template
    if in_image(change) <= SLIGHT * in_image(scaled):
        return Balance(0.0, 1.0)
    prediction, projection = misfit.linearize_prediction(image)
    residual, comparison = misfit.linearize_residual(prediction)
    rays = projection.transpose(torch.ones_like(prediction)[:, None])[:, 0].abs()
    rays = rays / rays.amax().clamp(min=tiny)
    # Noise in the change's place favors no direction, so it converts a size in the image to one in the views.
    # It lies where all views pass, so that a change which most of them miss still counts in full.
    seen, whole = 0.0, 0.0
    for seed in range(PROBES):
        probe = change * rays**CENTERING * random_signs(change, seed)
        seen += in_views(projection.then(comparison).apply(unit * probe[:, None]))
        whole += in_image(probe)
    size = in_image(change, (rays / IN_THE_BEAM).clamp(max=1))
    # The data's noise is no error of the template's, and would make any change seem small beside that.
    views = residual.numel() / bands.sizes.sum()
    variance = float(bands.noise_variance(by_band(bands, residual, residual)[0]) / views)
    white = statistics.fmean(in_views(random_signs(residual, seed)) for seed in range(PROBES))
    error = max(in_views(misfit(task.template)), tiny)
    noise = min(variance * white, MOST_NOISE * error)
    error, left = error - noise, max(in_views(residual) - noise, 0)
    return Balance(size * seen / max(whole, tiny) / error, left / error)
