"""The curvature that earlier CG solves found, as a preconditioner for the next ones."""

import torch
from torch import Tensor

from lddmm_torch.kernels import tuned_for_cpu
from lddmm_torch.optim.cg import Operator, history_capacity

# Directions. On a CPU more cost what they save, and a GPU applies them all in the same two launches.
CPU_MEMORY, GPU_MEMORY = 32, 128
# Each vector counts for at most 1 / (RIDGE · eps) times the diagonal. Beyond that, rounding could make the
# preconditioner indefinite.
RIDGE = 1e3


class Recycler:
    """Σ u uᵀ over each item's last CG directions p, with u = H p / √(p·Hp).

    For conjugate directions that sum is the part of H which CG has explored. H changes little from one Gauss–Newton
    step, weight or level to the next, so with the sum in its preconditioner CG need not find that part again.
    """

    def __init__(self, like: Tensor, memory: int | None = None) -> None:
        count, size = torch.atleast_2d(like).shape
        memory = memory or (CPU_MEMORY if tuned_for_cpu(like.device) else GPU_MEMORY)
        self.ring = like.new_zeros(count, history_capacity(size, memory), size)
        self.added = [0] * count

    def add(self, item: int, images: Tensor) -> None:
        ring = self.ring[item]
        while len(images):
            start = self.added[item] % len(ring)
            taken, images = images[: len(ring) - start], images[len(ring) - start :]
            ring[start : start + len(taken)] = taken
            self.added[item] += len(taken)

    def forget(self, item: int) -> None:
        self.ring[item].zero_()
        self.added[item] = 0

    def preconditioner(self, diagonal: Tensor) -> Operator:
        """The inverse of diagonal + Σ u uᵀ on vectors (B, n) or stacks (B, S, n), by Woodbury's identity."""
        if not any(self.added):
            return lambda residuals: residuals / (diagonal if residuals.ndim == 2 else diagonal[:, None])
        vectors = self.ring[:, : max(self.added)]
        scaled = vectors / diagonal[:, None]
        gram = scaled @ vectors.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + RIDGE * torch.finfo(gram.dtype).eps).add_(1)
        identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], identity, upper=False) @ scaled

        def precondition(residuals: Tensor) -> Tensor:
            stacks = residuals.view(len(residuals), -1, residuals.shape[-1])
            overlaps = torch.bmm(stacks, whitened.mT)
            return torch.baddbmm(stacks / diagonal[:, None], overlaps, whitened, alpha=-1).view_as(residuals)

        return precondition
