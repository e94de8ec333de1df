"""Conjugate gradients on several right-hand sides of one matrix, which share their search directions."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lddmm_torch.optim.cg import history_capacity, steps_at_once
from lddmm_torch.optim.recycling import Recycler

RIDGE = 100.0  # times the precision; it keeps directions that have become dependent from breaking the factorisation


def block_cg(
    hessians: Callable[[Tensor], Tensor],
    rhs: Tensor,
    metric: Tensor,
    most_steps: int,
    negligible: Sequence[float],
    items: Sequence[int] | None = None,
    recycler: Recycler | None = None,
) -> tuple[Tensor, list[int]]:
    """Minimise ½ x·Hx - b·x for stacks `rhs` (B, S, n), waiting once in `steps_at_once`. Gives x and the steps.

    Each of the `items` stops when two steps have lowered its S quadratics by a `negligible` amount on average, and the
    others get 0. `metric` (B, n) is a diagonal below H. It preconditions, together with what the `recycler` holds of
    H - metric.
    """
    count, depth, size = rhs.shape
    identity, diagonal = torch.eye(depth, dtype=rhs.dtype, device=rhs.device), metric[:, None]
    precondition = recycler.preconditioner(metric) if recycler else lambda residuals: residuals / diagonal
    capacity, count_taken = history_capacity(depth * size, most_steps), 0
    past = rhs.new_empty(2, count, capacity * depth, size)  # the last directions, and their images under H
    x, residual, steps, gains = torch.zeros_like(rhs), rhs, [0] * count, [math.inf] * count
    going = list(range(count) if items is None else items)
    ends = {item: x for item in range(count) if item not in going}
    while going:
        taken, norms = [], []
        for _ in range(steps_at_once(rhs.device, most_steps - steps[going[0]])):
            directions = precondition(residual)
            earlier, images = past[:, :, : min(count_taken, capacity) * depth]
            # With one pass, single precision loses a little more of the conjugacy at each step, and then diverges.
            for _ in range(2 if count_taken else 0):
                directions = torch.baddbmm(directions, torch.bmm(directions, images.mT), earlier, alpha=-1)
            images, slots = hessians(directions), past.narrow(2, count_taken % capacity * depth, depth)
            unit = _conjugator(directions, images, identity)
            directions, images = torch.bmm(unit, directions, out=slots[0]), torch.bmm(unit, images, out=slots[1])
            count_taken += 1
            lengths = torch.bmm(residual, directions.mT)
            x, residual = torch.baddbmm(x, lengths, directions), torch.baddbmm(residual, lengths, images, alpha=-1)
            taken.append((x, directions, images))
            norms.append(lengths)
        readings = torch.stack(norms).norm(dim=(2, 3)).tolist()
        for (point, directions, images), sizes in zip(taken, readings, strict=True):
            before, gains = gains, [size**2 / (2 * depth) for size in sizes]
            if recycler is not None and going:
                beyond = torch.addcmul(images, directions, diagonal, value=-1)
                for item in going:
                    recycler.add(item, beyond[item])
            for item in going:
                steps[item], ends[item] = steps[item] + 1, point
            going = [i for i in going if before[i] + gains[i] > negligible[i] and steps[i] < most_steps]
    return ends[0] if count == 1 else torch.stack([ends[item][item] for item in range(count)]), steps


def _conjugator(directions: Tensor, images: Tensor, identity: Tensor) -> Tensor:
    """The combinations (B, S, S) of the directions that are orthonormal under H, which takes them to `images`."""
    precision = torch.finfo(directions.dtype)
    gram = torch.bmm(directions, images.mT)
    gram = torch.addcmul(gram.add(identity, alpha=precision.tiny), gram, identity, value=RIDGE * precision.eps)
    unit = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], identity, upper=False)
    return unit.nan_to_num(0, 0, 0)
