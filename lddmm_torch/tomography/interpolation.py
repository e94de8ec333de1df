"""Linear interpolation along one axis, and its transpose.

They use indices and no matrix product, which a GPU may round to ten bits (TF32).
"""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tomography.arguments import Array, upload


class Interpolation:
    """Reads the `size` cells of `axis`, counted from the end, at `positions`. Beyond them the values are zero."""

    def __init__(self, positions: Array, size: int, axis: int, dtype: torch.dtype, device: torch.device) -> None:
        cells = np.floor(positions) + np.array([[0], [1]])
        weights = (1 - np.abs(positions - cells)) * ((cells >= 0) & (cells < size))
        self.size, self.axis = size, axis
        self.cells = torch.as_tensor(cells.clip(0, size - 1).astype(np.int64), device=device)
        self.weights = upload(weights, dtype, device).view(2, -1, *[1] * (-1 - axis))

    def forward(self, array: Tensor) -> Tensor:
        below, above = (array.index_select(self.axis, cells) for cells in self.cells)
        return below.mul_(self.weights[0]).addcmul_(above, self.weights[1])

    def adjoint(self, array: Tensor) -> Tensor:
        shape = list(array.shape)
        shape[self.axis] = self.size
        total = array.new_zeros(shape)
        for cells, weights in zip(self.cells, self.weights, strict=True):
            total.index_add_(self.axis, cells, array * weights)
        return total
