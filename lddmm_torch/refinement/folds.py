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
    most, views = max(1, min(SHARES, FOLD_VOXELS // voxels)), 0
    if isinstance(operator, Projector):
        measured = np.flatnonzero(weights.transpose(0, 1).flatten(1).amax(1).tolist())
        views = len(measured)
        if views >= FEWEST_VIEWS:
            folds = _held_out_views(operator.geometry._table()[measured, : operator.geometry.ndim], most)
            kept = np.ones((len(folds), 1, weights.shape[1]))
            kept[:, 0, measured] = ~folds
            return from_host(kept, weights).view(*kept.shape, *[1] * (weights.ndim - 2)).expand(
                -1, *weights.shape
            ), views
    share = torch.randint(SHARES, weights.shape[1:], generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return torch.stack([share != fold for fold in range(most)])[:, None].to(weights).expand(-1, *weights.shape), views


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
