"""Preconditioned conjugate gradients, on a batch of systems in lockstep."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.kernels import tuned_for_cpu
from lddmm_torch.tensors import inner

Operator = Callable[[Tensor], Tensor]

HISTORY_ENTRIES = 2**25  # the most numbers that one item's set of past vectors may take
# A GPU takes so many steps without being waited for. More would waste more: a solve needs about five.
STEPS_AT_ONCE = 3


@dataclass(frozen=True)
class Limits:
    """CG stops when the decrease to come is below `tolerance` times the decrease so far, or below `negligible`."""

    tolerance: float
    max_iterations: int
    negligible: float = 0.0


IDLE = Limits(0.0, 0)  # for an item that needs no solution, and gets 0


@dataclass(frozen=True)
class KrylovSolution:
    """x, the fall b·x - ½ x·Hx of the quadratic, and the steps taken."""

    x: Tensor
    decrease: float
    iterations: int


@dataclass(frozen=True)
class KrylovSolutions:
    """The same for a batch, with x (B, n)."""

    x: Tensor
    decreases: list[float]
    iterations: list[int]


def history_capacity(size: int, max_iterations: int) -> int:
    """How many past directions CG keeps."""
    return max(1, min(max_iterations, HISTORY_ENTRIES // size))


def steps_at_once(device: torch.device, left: float) -> int:
    """How many steps to take before the host looks at them, if `left` more are allowed.

    Their numbers stay on the device until then. Steps past an item's stop are dropped, so they change nothing.
    """
    return 1 if tuned_for_cpu(device) else int(max(1, min(STEPS_AT_ONCE, left)))


class _Course:
    """One item's progress. With ρ = r·M⁻¹r for each residual, 1 / (2 Σ 1/ρ) bounds the decrease to come if H ⪰ M."""

    def __init__(self, limits: Limits, eps: float) -> None:
        self.limits, self.share = limits, max(limits.tolerance, eps**2)
        self.decrease, self.inverse_norms, self.steps = 0.0, 0.0, 0

    def follow(self, readings: list[list[float]]) -> int | None:
        """Go through some steps, and tell after how many of them the item stops, if it does."""
        for taken, (curvature, slope, norm) in enumerate(readings):
            if not (0 < curvature < math.inf and slope > 0):
                return taken
            if self._advance(curvature, slope, norm):
                return taken + 1
        return None

    def _advance(self, curvature: float, slope: float, norm: float) -> bool:
        """Count a step, and tell whether it was the last."""
        self.decrease += slope**2 / curvature / 2
        self.inverse_norms += 1 / slope
        self.steps += 1
        if not norm > 0 or self.steps >= self.limits.max_iterations:
            return True
        return 0.5 / (self.inverse_norms + 1 / norm) <= max(self.share * self.decrease, self.limits.negligible)


def conjugate_gradient(
    hessian: Operator,
    rhs: Tensor,
    precondition: Operator,
    limits: Sequence[Limits],
    keep: Callable[[int, Tensor], None] | None = None,
) -> KrylovSolutions:
    """Minimise ½ x·Hx - b·x for each row of `rhs` (B, n), waiting for the device once in `steps_at_once`.

    An item stops at its `limits`, for which a preconditioner should err on the small side, or at non-positive
    curvature. Its row is then set aside, and whatever the later steps make of it is ignored.

    Each direction is made conjugate to all stored ones. That keeps single precision from finding the large
    eigenvalues again and again, and allows a preconditioner that is itself an inexact solve. At the end, `keep`
    receives each item's number and its stored products H p / √(p·Hp).
    """
    count, size = rhs.shape
    most = max(limit.max_iterations for limit in limits)
    capacity = history_capacity(size, most)
    directions, images = rhs.new_empty(2, capacity, count, size)
    courses = [_Course(limit, torch.finfo(rhs.dtype).eps) for limit in limits]
    x, residual, direction = torch.zeros_like(rhs), rhs, precondition(rhs)
    ends = {item: x[item] for item, limit in enumerate(limits) if not limit.max_iterations}
    steps = 0
    while len(ends) < count:
        points, readings = [x], list[Tensor]()
        for _ in range(steps_at_once(rhs.device, most - steps)):
            if stored := min(steps, capacity):
                overlaps = torch.bmm(direction[:, None], images[:stored].permute(1, 2, 0))
                earlier = directions[:stored].transpose(0, 1)
                direction = torch.baddbmm(direction[:, None], overlaps, earlier, alpha=-1)[:, 0]
            image = hessian(direction)
            curvature, slope = inner(direction, image), inner(direction, residual)
            length, unit, slot = slope / curvature, curvature.rsqrt(), min(stored, capacity - 1)
            torch.mul(direction, unit, out=directions[slot])
            torch.mul(image, unit, out=images[slot])
            x, residual = torch.addcmul(x, direction, length), torch.addcmul(residual, image, length, value=-1)
            direction, steps = precondition(residual), steps + 1
            points.append(x)
            readings += curvature, slope, inner(direction, residual)
        for item, numbers in enumerate(torch.cat(readings, 1).view(count, -1, 3).tolist()):
            if item not in ends and (last := courses[item].follow(numbers)) is not None:
                ends[item] = points[last][item]
    for item, course in enumerate(courses if keep else ()):
        # Once the history is full, later steps overwrite its last slot.
        keep(item, images[: min(course.steps, capacity - (steps > max(course.steps, capacity - 1))), item])  # type: ignore[misc]
    solutions = torch.stack([ends[item] for item in range(count)])
    return KrylovSolutions(solutions, [course.decrease for course in courses], [course.steps for course in courses])
