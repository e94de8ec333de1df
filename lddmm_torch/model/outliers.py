"""Single values and columns of the detector that no object explains: zingers, dead pixels and rings.

They are the tails of the noise before the detector's bins are averaged or filtered, which would spread them.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

SPREAD = 0.95  # the quantile of the spikes that sets their usual height, so up to a twentieth may be outliers
MARGIN = 4.0  # times that height; normal noise never gets there
SHARPNESS = 1.5  # times the template's highest spike, which the object's may reach too


def outliers(data: Tensor, residual: Tensor, expected: Tensor, axes: int) -> Tensor:
    """What to take off `data` (B, C, views, *bins), of which a fit leaves `residual`, on a detector of so many `axes`.

    A spike is the height of a value over the median of itself and its two neighbours. It is an outlier if it is far
    higher than the others, than the slopes beside it, and than the spikes of the `expected` views. The median over
    the views is tested first, in which a fault of the detector has to be only half as high. A single value must be
    a spike in the data too, since a fit that misses a sharp edge leaves one in the residual. Across the rows
    of a panel it must run through the whole row, air included, or it could be a crack that lies along the rays.
    """
    found = torch.zeros_like(residual)
    for axis in range(-1, -axes - 1, -1):
        if residual.shape[axis] < 3:
            continue
        own, spikes = _spikes(expected, axis), _spikes(residual - found, axis)
        heights = spikes.abs().flatten(2)
        usual = heights.kthvalue(max(1, round(SPREAD * heights.shape[2])), 2, True)[0]
        whole: Tensor | bool = True
        if axis < -1:
            faintest = spikes.abs().kthvalue(max(1, round((1 - SPREAD) * spikes.shape[-1])), -1, True)[0]
            whole = faintest > usual.view(*usual.shape[:2], *[1] * (spikes.ndim - 2))
        if residual.ndim == axes + 3 and residual.shape[2] >= 3:
            slopes = _slopes((residual - found - spikes).median(2, True)[0], axis).flatten(2)
            least = torch.maximum(MARGIN / 2 * usual, MARGIN * slopes)
            found += whole * _excess(spikes.median(2, True)[0], own.median(2, True)[0], least)
            spikes = _spikes(residual - found, axis)
        slopes = _slopes(residual - found - spikes, axis).flatten(2)
        spikes *= 2 * _spikes(data - found, axis).abs() > spikes.abs()
        found += whole * _excess(spikes, own, MARGIN * torch.maximum(usual, slopes))
    return found


def _spikes(views: Tensor, axis: int) -> Tensor:
    """At either end of the detector, the two neighbours are the next two bins."""
    size = views.shape[axis]
    before = torch.cat([views.narrow(axis, 2, 1), views.narrow(axis, 0, size - 1)], axis)
    after = torch.cat([views.narrow(axis, 1, size - 1), views.narrow(axis, size - 3, 1)], axis)
    return views - views.clamp(torch.minimum(before, after), torch.maximum(before, after))


def _slopes(views: Tensor, axis: int) -> Tensor:
    """The mean size of the steps from each value's neighbours to theirs."""
    steps, size = views.diff(dim=axis).abs(), views.shape[axis]
    padded = pad(steps, [0, 0] * (-1 - axis) + [2, 2])
    return (padded.narrow(axis, 0, size) + padded.narrow(axis, 3, size)) / 2


def _excess(spikes: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    limit = torch.maximum(least, SHARPNESS * expected.abs().flatten(2).amax(2, True))
    return spikes * (spikes.abs().flatten(2) > limit).view_as(spikes)
