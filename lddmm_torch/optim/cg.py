"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

HISTORY_ENTRIES = 2**25  # the most numbers that one set of past vectors may take
WINDOW = 4


@dataclass(frozen=True)
class KrylovSolution:
    """x, the fall b·x - ½ x·Hx of the quadratic, and the steps taken."""

    x: Tensor
    decrease: float
    iterations: int


def conjugate_gradient(
    hessian: Operator, rhs: Tensor, precondition: Operator, tolerance: float, max_iterations: int
) -> KrylovSolution:
    """Minimise ½ x·Hx - b·x over vectors x, with one host synchronisation a step.

    It stops when as many steps again, at the rate of the last few, would add less than `tolerance` times the decrease
    so far (after Nash and Sofer); the residual norm says little here, as the few largest eigenvalues rule it.
    It also stops at non-positive curvature. Each direction is made conjugate to all stored ones, which keeps
    single precision from finding the large eigenvalues again and again, and allows a varying preconditioner.
    """
    capacity = max(1, min(max_iterations, HISTORY_ENTRIES // len(rhs)))
    directions, images = rhs.new_empty(capacity, len(rhs)), rhs.new_empty(capacity, len(rhs))
    x, residual = torch.zeros_like(rhs), rhs.clone()
    gains: list[float] = []
    while len(gains) < max_iterations:
        stored = min(len(gains), capacity)
        direction = precondition(residual)
        if stored:
            direction = direction.addmv(directions[:stored].T, images[:stored] @ direction, alpha=-1)
        image = hessian(direction)
        curvature, slope = torch.stack([direction @ image, direction @ residual]).tolist()
        if not 0 < curvature < float("inf"):
            break
        x.add_(direction, alpha=slope / curvature)
        residual.sub_(image, alpha=slope / curvature)
        slot = min(stored, capacity - 1)
        torch.mul(direction, curvature**-0.5, out=directions[slot])
        torch.mul(image, curvature**-0.5, out=images[slot])
        gains.append(slope**2 / curvature / 2)
        total = sum(gains)
        stalled = len(gains) >= WINDOW and sum(gains[-WINDOW:]) / WINDOW * len(gains) <= tolerance * total
        if stalled or gains[-1] <= torch.finfo(rhs.dtype).eps ** 2 * total:
            break
    return KrylovSolution(x, sum(gains), len(gains))
