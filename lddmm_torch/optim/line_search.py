"""Backtracking line search, for a batch."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from lddmm_torch.optim.quadratic import Quadratics
from lddmm_torch.tensors import from_host

SUFFICIENT_DECREASE = 1e-4

Q = TypeVar("Q", bound=Quadratics)


def armijo(
    evaluate: Callable[[Tensor], Q], current: Q, direction: Tensor, slopes: Sequence[float], trials: Sequence[int]
) -> tuple[Q, list[float]]:
    """For each item, the first of its `trials` that falls enough, with its step length. That is 0 if none does.

    After the full step, each length is the minimum of a parabola, kept between a tenth and a half of the last.
    Items that have their length are evaluated again with the others, so that the result is one evaluation.
    """
    left = {item: count for item, count in enumerate(trials) if count and slopes[item] < 0}
    lengths = [float(item in left) for item in range(len(trials))]
    while any(lengths):
        trial = evaluate(_along(current.point, direction, lengths))
        tried = list(lengths)
        for item in list(left):
            change, fall = trial.values[item] - current.values[item], slopes[item] * lengths[item]
            left[item] -= 1
            if change < SUFFICIENT_DECREASE * fall:
                del left[item]
            elif not left[item]:
                del left[item]
                lengths[item] = 0.0
            else:
                lengths[item] *= min(max(-fall / (2 * (change - fall)), 0.1), 0.5) if change > fall else 0.1
        if lengths == tried:
            return trial, lengths
        del trial  # it may hold gigabytes
    return current, lengths


def _along(point: Tensor, direction: Tensor, lengths: list[float]) -> Tensor:
    if len(set(lengths)) == 1:
        return point.add(direction, alpha=lengths[0])
    factors = from_host(lengths, point)[:, None]
    return torch.addcmul(point, direction.where(factors > 0, 0), factors)  # an idle direction may be NaN
