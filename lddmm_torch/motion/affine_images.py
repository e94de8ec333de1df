"""One image under many affine maps, with its derivatives."""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.deformation.affine import linearized_affine
from lddmm_torch.deformation.sampling import sample_linear
from lddmm_torch.motion.compiled import moved_images
from lddmm_torch.motion.imaging import pointwise_slopes
from lddmm_torch.tensors import constant, from_host


def under_affine_maps(images: Tensor, grid: Grid, generators: np.ndarray, freedoms: np.ndarray) -> Tensor:
    """`images` (B, C, ...), read linearly on `grid` after each of their `generators` (B, n, d, d + 1).

    The changes along the `freedoms` (k, d, d + 1) follow each, which gives (B, n, 1 + k, C, *grid.shape).
    """
    if len(images) == 1 and (stacks := moved_images(images[0], grid, generators[0], freedoms)) is not None:
        return stacks[None]
    matrices = linearized_affine(-generators, -freedoms) * (2 / np.array(grid.extent))[:, None]
    points = (from_host(matrices, images) @ _homogeneous_centers(grid, images)).flatten(0, 1)
    copies = images[:, None].expand(-1, generators.shape[1], *images.shape[1:]).flatten(0, 1)
    with torch.enable_grad():
        positions = points[:, 0].requires_grad_(len(freedoms) > 0)
        moved = sample_linear(copies, positions, "zeros")
    stacks = moved.detach()[:, None]
    if len(freedoms):
        changes = (pointwise_slopes(moved, positions)[:, None] * points[:, 1:, None]).sum(3)
        stacks = torch.cat([stacks, changes], 1)
    return stacks.unflatten(-1, grid.shape).unflatten(0, generators.shape[:2])


@constant
def _homogeneous_centers(grid: Grid, like: Tensor) -> Tensor:
    """The cell centres from the middle, and a row of ones: (d + 1, N)."""
    index = np.indices(grid.shape).reshape(grid.ndim, -1).T
    centered = (index - (np.array(grid.shape) - 1) / 2) * grid.spacing
    return from_host(np.vstack([centered.T, np.ones(len(index))]), like)
