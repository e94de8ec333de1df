"""Which measurements are held out, to judge images by."""

import math

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective.misfit import Operator
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

SHARES = 5  # a fold holds out one of so many shares
ENOUGH_VIEWS = 12  # once so many are held out, further folds do not pay
FOLD_VOXELS = 2**19  # of all folds together; a large image has measurements enough in one
FEWEST_VIEWS = 3  # with fewer, single rays are held out
BLIND_ARC, BLIND_RATIO = math.radians(45), 4  # a gap in the views is an arc if it is this wide, and so many usual gaps


def kept_by_folds(operator: Operator, weights: Tensor, voxels: int) -> tuple[Tensor, int]:
    """Masks (folds, *weights.shape) of what each fold keeps, and the number of views: 0 if the operator has none."""
    if not isinstance(operator, Projector):
        return _kept_entries(weights, _most_folds(voxels)), 0
    measured = np.flatnonzero(weights.transpose(0, 1).flatten(1).amax(1).tolist())
    if len(measured) < FEWEST_VIEWS:
        return _kept_entries(weights, _most_folds(voxels)), len(measured)
    held = _held_out_views(operator.geometry._table()[measured, : operator.geometry.ndim], _most_folds(voxels))
    return _kept_views(held, measured, weights), len(measured)


def kept_over_time(weights: Tensor, voxels: int) -> tuple[Tensor, int]:
    """As `kept_by_folds`, for the views (1, views, ...) of all frames in a row: one of every few, at random."""
    measured = np.flatnonzero(weights[0].flatten(1).amax(1).tolist())
    if len(measured) < FEWEST_VIEWS:
        return _kept_entries(weights, 1), len(measured)
    runs = np.tile(np.arange(SHARES), (math.ceil(len(measured) / SHARES), 1))
    shares = np.random.default_rng(0).permuted(runs, axis=1).ravel()[: len(measured)]
    count = min(_most_folds(2 * voxels), math.ceil(ENOUGH_VIEWS * SHARES / len(measured)))
    return _kept_views(shares == np.unique(shares)[:count, None], measured, weights), len(measured)


def _most_folds(voxels: int) -> int:
    return max(1, min(SHARES, FOLD_VOXELS // voxels))


def _kept_views(held: np.ndarray, measured: np.ndarray, weights: Tensor) -> Tensor:
    kept = np.ones((len(held), 1, weights.shape[1]))
    kept[:, 0, measured] = ~held
    return from_host(kept, weights).view(*kept.shape, *[1] * (weights.ndim - 2)).expand(-1, *weights.shape)


def _kept_entries(weights: Tensor, count: int) -> Tensor:
    """The same on every device, and for every channel."""
    shares = np.random.default_rng(0).integers(SHARES, size=weights.shape[1:], dtype=np.int8)
    kept = torch.from_numpy(np.stack([shares != fold for fold in range(count)]))
    return kept[:, None].to(weights).expand(-1, *weights.shape)


def _held_out_views(directions: np.ndarray, most: int) -> np.ndarray:
    """Masks (folds, views). A fold's views are spread evenly over the directions.

    Where an arc is missing, one fold holds out the views next to it: only they show how well an image reaches into it.
    """
    order, has_arc = _by_direction(directions)
    place, shares = np.argsort(order), min(SHARES, len(order))
    count = min(most, shares, math.ceil(ENOUGH_VIEWS * shares / len(order)))
    from_middle = sorted(range(shares), key=lambda share: (share % 2, abs(share - shares // 2)))
    folds = [place % shares == share for share in from_middle[:count]]
    if has_arc and len(order) >= 2 * SHARES:
        ends = np.minimum(place, len(order) - 1 - place) < len(order) // (2 * SHARES)
        folds = [ends, *(fold & ~ends for fold in folds)][:most]
    return np.stack(folds)


def _by_direction(directions: np.ndarray) -> tuple[np.ndarray, bool]:
    """The order of the views within half a turn, from the widest gap on, and whether that gap is an arc."""
    plane = np.linalg.svd(directions, full_matrices=False)[2][:2]
    angles = np.arctan2(*(plane @ directions.T)) % math.pi
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], append=angles[order[0]] + math.pi)
    usual = (math.pi - gaps.max()) / (len(gaps) - 1)
    return np.roll(order, -1 - gaps.argmax()), bool(gaps.max() > max(BLIND_ARC, BLIND_RATIO * usual))
