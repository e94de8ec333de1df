"""The curvature that earlier CG solves found, as a preconditioner for the next ones."""

import torch
from torch import Tensor

from lddmm_torch.optim.cg import Operator, history_capacity

MEMORY = 32
# Each vector counts for at most 1 / (RIDGE · eps) times the diagonal. Beyond that, rounding could make the
# preconditioner indefinite.
RIDGE = 1e3


class Recycler:
    """Σ u uᵀ over the last CG directions p, with u = H p / √(p·Hp).

    For conjugate directions that sum is the part of H which CG has explored. H changes little from one Gauss–Newton
    step, weight or level to the next, so with the sum in its preconditioner CG need not find that part again.
    """

    def __init__(self, like: Tensor) -> None:
        self.ring = like.new_empty(history_capacity(len(like), MEMORY), len(like))
        self.added = 0

    def add(self, images: Tensor) -> None:
        for image in images:
            self.ring[self.added % len(self.ring)] = image
            self.added += 1

    def preconditioner(self, diagonal: Tensor | float) -> Operator:
        """The inverse of diagonal + Σ u uᵀ, by Woodbury's identity."""
        vectors = self.ring[: self.added]
        scaled = vectors / diagonal
        gram = scaled @ vectors.T
        gram.diagonal().mul_(1 + RIDGE * torch.finfo(gram.dtype).eps).add_(1)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], scaled, upper=False)
        return lambda residual: (residual / diagonal).addmv_(whitened.T, whitened @ residual, alpha=-1)
