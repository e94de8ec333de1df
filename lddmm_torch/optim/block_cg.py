"""Conjugate gradients on several right-hand sides of one matrix, which share their search directions."""

from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from lddmm_torch.optim.cg import history_capacity

RIDGE = 100.0  # times the precision; it keeps directions that have become dependent from breaking the factorisation


def block_cg(
    hessians: Callable[[Tensor], Tensor], rhs: Tensor, metric: Tensor, steps: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield x (B, S, n) and the decrease (B, S) of ½ x·Hx - b·x after each of so many steps. None waits for the device.

    `metric` (B, n) is the diagonal preconditioner.
    """
    depth, size = rhs.shape[1:]
    tiny, ridge = torch.finfo(rhs.dtype).tiny, RIDGE * torch.finfo(rhs.dtype).eps
    identity, inverse = torch.eye(depth, dtype=rhs.dtype, device=rhs.device), metric.reciprocal()[:, None]
    past: deque[tuple[Tensor, Tensor]] = deque(maxlen=history_capacity(depth * size, steps))
    x, residual = torch.zeros_like(rhs), rhs
    for _ in range(steps):
        directions = residual * inverse
        if past:
            earlier, images = (torch.cat(each, 1) for each in zip(*past, strict=True))
            directions = torch.baddbmm(directions, directions @ images.mT, earlier, alpha=-1)
        images = hessians(directions)
        gram = directions @ images.mT
        gram = torch.addcmul(gram + tiny * identity, gram, identity, value=ridge)
        unit = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], identity, upper=False).nan_to_num(0, 0, 0)
        past.append((unit @ directions, unit @ images))
        lengths = residual @ past[-1][0].mT
        x, residual = torch.baddbmm(x, lengths, past[-1][0]), torch.baddbmm(residual, lengths, past[-1][1], alpha=-1)
        yield x, lengths.square().sum(2) / 2
