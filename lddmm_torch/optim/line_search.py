"""Backtracking line search."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from torch import Tensor

SUFFICIENT_DECREASE = 1e-4


class Valued(Protocol):
    @property
    def value(self) -> float: ...


V = TypeVar("V", bound=Valued)


def armijo(
    evaluate: Callable[[Tensor], V], point: Tensor, value: float, direction: Tensor, slope: float, trials: int
) -> tuple[V, float] | None:
    """The first trial along `direction` that falls enough below `value`, with its step length; `None` if none does.

    After the full step, each length is the minimum of a parabola, kept between a tenth and a half of the last.
    """
    length = 1.0
    for _ in range(trials if slope < 0 else 0):
        trial = evaluate(point.add(direction, alpha=length))
        excess = trial.value - value - slope * length
        if trial.value < value + SUFFICIENT_DECREASE * slope * length:
            return trial, length
        del trial  # it may hold gigabytes
        length *= min(max(-slope * length / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1
    return None
