"""One image under many affine maps, with its derivatives."""

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.deformation.affine import affine_derivative, affine_matrix
from lddmm_torch.deformation.interpolation import sample_linear
from lddmm_torch.objective.compiled import moved_images
from lddmm_torch.tensors import column


def under_affine_maps(image: Tensor, grid: Grid, generators: Tensor, freedoms: Tensor) -> Tensor:
    """`image` (C, ...), read linearly on `grid` after each of the `generators` (n, d, d + 1).

    Its changes along the `freedoms` (k, d (d + 1)) follow it, which gives (n, 1 + k, C, *grid.shape).
    """
    if (stacks := moved_images(image, grid, generators, freedoms)) is not None:
        return stacks
    centered = grid.centers(image) - column(grid.middle, image)
    points = torch.cat([centered, torch.ones_like(centered[:1])])
    with torch.enable_grad():
        positions = (affine_matrix(-generators) @ points).requires_grad_()
        copies = image.expand(len(generators), *image.shape)
        images = sample_linear(copies, positions * (2 / column(grid.extent, image)), "zeros")
        totals = images.sum((0, 2)).unbind()
    stacks = images.detach()[:, None]
    if len(freedoms):
        slopes = torch.stack([torch.autograd.grad(total, positions, retain_graph=True)[0] for total in totals], 1)
        by_matrix = (slopes[:, :, :, None] * points).flatten(2, 3)
        changes = -(freedoms @ affine_derivative(-generators).mT)[:, None] @ by_matrix
        stacks = torch.cat([stacks, changes.transpose(1, 2)], 1)
    return stacks.unflatten(-1, grid.shape)
