"""Preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

HISTORY_ENTRIES = 2**25  # the most numbers that one set of past vectors may take


@dataclass(frozen=True)
class KrylovSolution:
    """x, the fall b·x - ½ x·Hx of the quadratic, and the steps taken."""

    x: Tensor
    decrease: float
    iterations: int


def history_capacity(size: int, max_iterations: int) -> int:
    """How many past directions CG keeps."""
    return max(1, min(max_iterations, HISTORY_ENTRIES // size))


def conjugate_gradient(
    hessian: Operator,
    rhs: Tensor,
    precondition: Operator,
    tolerance: float,
    max_iterations: int,
    negligible: float = 0.0,
    keep: Callable[[Tensor], None] | None = None,
) -> KrylovSolution:
    """Minimise ½ x·Hx - b·x over vectors x, with one host synchronisation a step.

    It stops when the decrease still to come is below `tolerance` times the decrease so far, or below `negligible`.
    With ρ = r·M⁻¹r for each residual, 1 / (2 Σ 1/ρ) bounds what is to come if H ⪰ M, so a preconditioner
    should err on the small side. It also stops at non-positive curvature.

    Each direction is made conjugate to all stored ones. That keeps single precision from finding the large
    eigenvalues again and again, and allows a preconditioner that is itself an inexact solve. At the end, `keep`
    receives the stored products H p / √(p·Hp).
    """
    capacity = history_capacity(len(rhs), max_iterations)
    directions, images = rhs.new_empty(capacity, len(rhs)), rhs.new_empty(capacity, len(rhs))
    x, residual = torch.zeros_like(rhs), rhs
    decrease, inverse_norms, steps = 0.0, 0.0, 0
    direction = precondition(rhs)
    while steps < max_iterations:
        stored = min(steps, capacity)
        if stored:
            direction = direction.addmv(directions[:stored].T, images[:stored] @ direction, alpha=-1)
        image = hessian(direction)
        products = direction @ image, direction @ residual
        residual = residual.addcmul(image, products[1] / products[0], value=-1)
        following = precondition(residual)
        curvature, slope, norm = torch.stack([*products, following @ residual]).tolist()
        if not (0 < curvature < math.inf and slope > 0):
            break
        x.add_(direction, alpha=slope / curvature)
        slot = min(stored, capacity - 1)
        torch.mul(direction, curvature**-0.5, out=directions[slot])
        torch.mul(image, curvature**-0.5, out=images[slot])
        decrease, inverse_norms, steps = decrease + slope**2 / curvature / 2, inverse_norms + 1 / slope, steps + 1
        enough = max(max(tolerance, torch.finfo(rhs.dtype).eps ** 2) * decrease, negligible)
        if not norm > 0 or 0.5 / (inverse_norms + 1 / norm) <= enough:
            break
        direction = following
    if keep is not None:
        keep(images[:steps])
    return KrylovSolution(x, decrease, steps)
