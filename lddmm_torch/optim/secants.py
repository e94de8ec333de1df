"""The curvature that Gauss–Newton leaves out, learned from the last steps."""

from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lddmm_torch.optim.cg import KrylovSolutions
from lddmm_torch.tensors import from_host, inner

MEMORY = 20


class Secants:
    """Limited-memory BFGS on top of the Gauss–Newton matrix, for a batch. An item without pairs has rows of zeros."""

    def __init__(self) -> None:
        self._pairs: deque[Tensor] = deque(maxlen=MEMORY)  # each (2, B, n): a step, and the gradient's change
        self.learned: set[int] = set()  # the items that have pairs

    def add(self, items: Sequence[int], steps: Tensor, gradient_changes: Tensor) -> None:
        curvatures = inner(steps, gradient_changes).flatten().tolist()
        if useful := {item for item in items if curvatures[item] > 0}:
            units = [[value**-0.5 if item in useful else 0] for item, value in enumerate(curvatures)]
            self._pairs.append(torch.stack([steps, gradient_changes]) * from_host(units, steps))
            self.learned |= useful

    def forget(self, item: int) -> None:
        if item in self.learned:
            self.learned.remove(item)
            if not self.learned:
                self._pairs.clear()
            for pair in self._pairs:
                pair[:, item].zero_()

    def directions(self, gradient: Tensor, solve: Callable[[Tensor], KrylovSolutions]) -> tuple[Tensor, list[int]]:
        """Descent directions, and the CG steps that they took."""
        rest, shares = -gradient, []
        for step, change in reversed(self._pairs):
            shares.append(inner(step, rest))
            rest = torch.addcmul(rest, shares[-1], change, value=-1)
        found = solve(rest)
        direction = found.x
        for (step, change), share in zip(self._pairs, reversed(shares), strict=True):
            direction = torch.addcmul(direction, share - inner(change, direction), step)
        return direction, found.iterations
