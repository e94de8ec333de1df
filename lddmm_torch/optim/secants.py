"""The curvature that Gauss–Newton leaves out, learned from the last steps."""

from collections import deque
from collections.abc import Callable

from torch import Tensor

from lddmm_torch.optim.cg import KrylovSolution

MEMORY = 20


class Secants:
    """Limited-memory BFGS on top of the Gauss–Newton matrix. Without pairs, it gives the Gauss–Newton step."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=MEMORY)

    def __len__(self) -> int:
        return len(self._pairs)

    def add(self, step: Tensor, gradient_change: Tensor) -> None:
        if (curvature := float(step @ gradient_change)) > 0:
            self._pairs.append((step * curvature**-0.5, gradient_change * curvature**-0.5))

    def direction(self, gradient: Tensor, solve: Callable[[Tensor], KrylovSolution]) -> tuple[Tensor, int]:
        """A descent direction, and the CG steps that it took."""
        rest, shares = -gradient, []
        for step, change in reversed(self._pairs):
            shares.append(step @ rest)
            rest = rest - shares[-1] * change
        found = solve(rest)
        direction = found.x
        for (step, change), share in zip(self._pairs, reversed(shares), strict=True):
            direction = direction + (share - change @ direction) * step
        return direction, found.iterations
