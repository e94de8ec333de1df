"""Decides which parts of a scanner's response the data show.

A misplaced or outdated template leaves errors that any flexible model explains a little of. So a part must lower the
misfit by a good share, beyond what its unknowns would gain by chance on errors that are as smooth as these.
"""

import itertools
import math

import torch
from torch import Tensor

from lddmm_torch.physics.binning import bin_views
from lddmm_torch.physics.fit import Fit, Views, fit_response

MOST_BINS = {1: 128, 2: 32}  # along each axis of a detector with that many axes
LEAST_GAIN = {1: 1.6, 2: 1.25}  # the factor by which a part must lower the misfit; a line of bins is easier to imitate
NEGLIGIBLE = 1.5e-3  # errors below this share of the longest line integral are worth no correction
# The error to expect of a ray, in longest line integrals: this much in air, plus its own length, plus a misplacement.
AIR_ERROR, MISPLACED_BINS = 0.5, 4.0
# Scatter can imitate any smooth error, and hardening too, so it must gain this power of the factor.
SCATTER_DOUBT = 3
MOST_HARDENING = 1.0  # no beam softens, and none halves the longest line integral
SCATTER_FREEDOMS = 6  # in each view; the prior holds the others


def binned(data: Tensor, weights: Tensor | None, prediction: Tensor) -> Views:
    """Views (B, views, *bins) on few bins, which averages the noise out, weighted by how far they can be trusted."""
    ndim = data.ndim - 2
    bins = [min(count, MOST_BINS[ndim]) for count in prediction.shape[2:]]
    data, total = bin_views(data, weights, bins)
    prediction = bin_views(prediction, None, bins)[0]
    longest = prediction.abs().amax(list(range(1, data.ndim)), True)
    prediction = prediction / longest.clamp(min=torch.finfo(data.dtype).tiny)
    slopes = torch.stack(torch.gradient(prediction, dim=list(range(2, data.ndim)))).square().sum(0)
    errors = AIR_ERROR**2 + prediction.square() + MISPLACED_BINS**2 * slopes
    return Views(data, total, prediction, (total / total.amax(list(range(1, data.ndim)), True) / errors).sqrt())


def worth_fitting(views: Views, doubt: float) -> Tensor:
    """A cheap test on a batch (B,): whether a parabola in the prediction for each view gains enough over one factor."""
    powers = torch.stack([views.root, views.root * views.prediction, views.root * views.prediction.square()], -1)
    columns, data = powers.flatten(2, -2), (views.root * views.data).flatten(2)[..., None]
    data = data / data.abs().amax((1, 2), True)
    normal, pull = columns.mT @ columns, columns.mT @ data
    ridge = 1e-4 * normal[..., :1, :1].amax(1, True) * torch.eye(3, dtype=data.dtype, device=data.device)
    left = data - columns @ torch.linalg.solve_ex(normal + ridge, pull)[0]
    plain = data - columns[..., 1:2] * (pull[..., 1:2, :].sum(1, True) / normal[..., 1:2, 1:2].sum(1, True))
    before, after = (each.square().sum((1, 2, 3)) for each in (plain, left))
    chance: Tensor | float = 0.0  # on a panel, what the parabolas leave of real scatter would pass for chance
    if views.data.ndim == 3:
        chance = 2 * columns.shape[-1] * data.shape[1] / independent_count(left.view_as(views.root), views.root)
    floor = NEGLIGIBLE**2 * normal[..., 0, 0].sum(1)
    return ((before + floor) / (after + floor)).log() > math.log(doubt * LEAST_GAIN[views.data.ndim - 2]) + chance


def best_fit(allowed: tuple[str, ...], views: Views, couch: Tensor | float = 0.0) -> Fit:
    """Of all choices among the `allowed` parts, the fit whose misfit is least after a charge for each part."""
    choices = [parts for count in range(len(allowed) + 1) for parts in itertools.combinations(allowed, count)]
    fits = [fit_response(parts, views, couch) for parts in choices]
    floor = (NEGLIGIBLE * views.data.abs().max() * views.root).square().sum()
    logarithms = (torch.stack([fit.residual.square().sum() for fit in fits]) + floor).log().nan_to_num(math.inf)
    bends = torch.stack([fit.response.hardening * fit.scale for fit in fits])
    misfits = logarithms.masked_fill((bends < 0) | (bends > MOST_HARDENING), math.inf).tolist()
    count = float(independent_count(fits[misfits.index(min(misfits))].residual[None], views.root[None]))

    gain, per_view = math.log(LEAST_GAIN[views.data.ndim - 1]), 2 * len(views.data) / count
    charges = {
        "hardening": gain + 2 / count,
        "exposure": gain + per_view,
        "scatter": SCATTER_DOUBT * gain + SCATTER_FREEDOMS * per_view,
    }
    scores = [misfit + sum(charges[part] for part in fit.parts) for fit, misfit in zip(fits, misfits, strict=True)]
    return fits[scores.index(min(scores))]


def independent_count(residual: Tensor, root: Tensor) -> Tensor:
    """How many independent measurements each item's weighted `residual` (B, views, *bins) is worth."""
    axes = list(range(1, residual.ndim))
    energy = residual.square().sum(axes).clamp(min=torch.finfo(residual.dtype).tiny)
    count = root.sum(axes).square() / root.square().sum(axes)
    for axis in axes[1:]:
        # Where neighbours have the correlation ρ, (1 + ρ) / (1 - ρ) of them count as one.
        roughness = residual.diff(dim=axis).square().sum(axes) / energy
        count = count / (4 / roughness - 1).clamp(1, residual.shape[axis])
    return count
