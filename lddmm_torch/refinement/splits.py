"""Which measurements are held out, to judge images by."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.operators import Operator
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

SHARES = 5  # a split holds out one of so many shares
ENOUGH_VIEWS = 12  # once so many are held out, further splits do not pay
SPLIT_VOXELS = 2**19  # of all splits together; a large image has measurements enough in one
FEWEST_VIEWS = 3  # with fewer, single rays are held out
SAME_DIRECTION = 0.05  # of the gap between evenly spread views
END_SHARE = 0.25  # of the views, held out at either end of a limited arc
BLIND_ARC, BLIND_RATIO = math.radians(45), 4  # a gap in the views is an arc if it is this wide, and so many usual gaps


@dataclass(frozen=True)
class Splits:
    """Masks (splits, C, ...) of what each split keeps, the number of measured views, and whether an arc is missing.

    Only a projector has views.
    """

    kept: Tensor
    views: int
    blind: bool = False


def splits_of(operator: Operator, weights: Tensor, voxels: int) -> Splits:
    """Each split's views are spread evenly over the directions. Without enough views, it holds out single entries.

    Where an arc is missing, one split holds out the views next to it: only they show how an image reaches into it.
    """
    most = _most_splits(voxels)
    if not isinstance(operator, Projector):
        return Splits(_kept_entries(weights, most), 0)
    measured = _measured(weights)
    views = len(measured)
    if views < FEWEST_VIEWS:
        return Splits(_kept_entries(weights, most), views)
    place, blind = _by_direction(operator, measured)
    directions = int(place.max()) + 1
    if directions < FEWEST_VIEWS:
        return Splits(_kept_entries(weights, most), views)
    shares = min(SHARES, directions)
    from_middle = sorted(range(shares), key=lambda share: (share % 2, abs(share - shares // 2)))
    held = [place % shares == share for share in from_middle[: math.ceil(ENOUGH_VIEWS * shares / directions)]]
    if blind and directions >= 2 * SHARES:
        ends = np.minimum(place, directions - 1 - place) < int(END_SHARE * directions)
        held = [ends, *(split & ~ends for split in held)]
    return Splits(_kept_views(np.stack(held[:most]), measured, weights), views, blind)


def view_parts(operator: Operator, weights: Tensor, count: int) -> Tensor:
    """Masks (parts, C, views, ...) that deal the measured views out in turn, by direction if they have one.

    A part of a limited arc is a run of views, since their neighbours would predict single ones too easily.
    """
    measured, blind = _measured(weights), False
    place = np.arange(len(measured))
    if isinstance(operator, Projector) and len(measured) >= FEWEST_VIEWS:
        place, blind = _by_direction(operator, measured)
    count = min(count, place.max() + 1)
    parts = place * count // (place.max() + 1) if blind else place % count
    return 1 - _kept_views(parts == np.arange(count)[:, None], measured, weights)


def splits_over_time(weights: Tensor, voxels: int) -> Splits:
    """For the views (1, views, ...) of all frames in a row: a split holds out one of every few, at random."""
    measured = _measured(weights)
    views = len(measured)
    if views < FEWEST_VIEWS:
        return Splits(_kept_entries(weights, 1), views)
    runs = np.tile(np.arange(SHARES), (math.ceil(views / SHARES), 1))
    shares = np.random.default_rng(0).permuted(runs, axis=1).ravel()[:views]
    count = min(_most_splits(2 * voxels), math.ceil(ENOUGH_VIEWS * SHARES / views))
    return Splits(_kept_views(shares == np.unique(shares)[:count, None], measured, weights), views)


def _measured(weights: Tensor) -> np.ndarray:
    return np.flatnonzero(weights.transpose(0, 1).flatten(1).amax(1).tolist())


def _most_splits(voxels: int) -> int:
    return max(1, min(SHARES, SPLIT_VOXELS // voxels))


def _kept_views(held: np.ndarray, measured: np.ndarray, weights: Tensor) -> Tensor:
    kept = np.ones((len(held), 1, weights.shape[1]))
    kept[:, 0, measured] = ~held
    return from_host(kept, weights).view(*kept.shape, *[1] * (weights.ndim - 2)).expand(-1, *weights.shape)


def _kept_entries(weights: Tensor, count: int) -> Tensor:
    """The same on every device, and for every channel."""
    shares = np.random.default_rng(0).integers(SHARES, size=weights.shape[1:], dtype=np.int8)
    kept = torch.from_numpy(np.stack([shares != split for split in range(count)]))
    return kept[:, None].to(weights).expand(-1, *weights.shape)


def _by_direction(projector: Projector, views: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each view's place within half a turn, from the widest gap on, and whether that gap is an arc.

    Repeated and opposite views share a place, since either would give the other away.
    """
    directions = projector.geometry._table()[views, : projector.geometry.ndim]
    plane = np.linalg.svd(directions, full_matrices=False)[2][:2]
    angles = np.arctan2(*(plane @ directions.T)) % math.pi
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], append=angles[order[0]] + math.pi)
    order, gaps = (np.roll(each, -1 - gaps.argmax()) for each in (order, gaps))
    apart = gaps > SAME_DIRECTION * math.pi / len(gaps)
    place = np.empty_like(order)
    place[order] = np.cumsum(apart) - apart
    usual = (math.pi - gaps.max()) / max(place.max(), 1)
    return place, bool(gaps.max() > max(BLIND_ARC, BLIND_RATIO * usual))
