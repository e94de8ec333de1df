"""Conjugate gradients on several right-hand sides of one matrix, which share their search directions."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lddmm_torch.optim.cg import history_capacity
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.tensors import column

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
    """Minimise ½ x·Hx - b·x for stacks `rhs` (B, S, n), with one host synchronisation a step. Gives x and the steps.

    Each of the `items` stops when two steps have lowered its S quadratics by a `negligible` amount on average, and the
    others get 0. `metric` (B, n) is a diagonal below H. It preconditions, together with what the `recycler` holds of
    H - metric.
    """
    count, depth, size = rhs.shape
    tiny, ridge = torch.finfo(rhs.dtype).tiny, RIDGE * torch.finfo(rhs.dtype).eps
    identity, diagonal = torch.eye(depth, dtype=rhs.dtype, device=rhs.device), metric[:, None]
    precondition = recycler.preconditioner(metric) if recycler else lambda residuals: residuals / diagonal
    past: deque[Tensor] = deque(maxlen=history_capacity(depth * size, most_steps))  # each (2, B, S, n)
    x, residual, steps, gains = torch.zeros_like(rhs), rhs, [0] * count, [math.inf] * count
    going = list(range(count) if items is None else items)
    while going:
        directions = precondition(residual)
        if past:
            earlier, images = torch.cat(list(past), 2)
            directions = torch.baddbmm(directions, directions @ images.mT, earlier, alpha=-1)
        both = torch.stack([directions, hessians(directions)])
        gram = directions @ both[1].mT
        gram = torch.addcmul(gram.add(identity, alpha=tiny), gram, identity, value=ridge)
        unit = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], identity, upper=False)
        past.append(unit.nan_to_num(0, 0, 0) @ both)
        directions, images = past[-1]
        lengths = residual @ directions.mT
        if len(going) < count:
            lengths *= column([item in going for item in range(count)], rhs)[..., None]
        x, residual = torch.baddbmm(x, lengths, directions), torch.baddbmm(residual, lengths, images, alpha=-1)
        before, gains = gains, [norm**2 / (2 * depth) for norm in lengths.norm(dim=(1, 2)).tolist()]
        if recycler is not None:
            beyond = torch.addcmul(images, directions, diagonal, value=-1)
            for item in going:
                recycler.add(item, beyond[item])
        for item in going:
            steps[item] += 1
        going = [i for i in going if before[i] + gains[i] > negligible[i] and steps[i] < most_steps]
    return x, steps
