"""A prior on how much the motion changes the image, where the regularizer judges how smooth it is.

A smooth flow carries a motion that the views do see on to strong edges that they do not, such as the body's outline.
This prior holds such edges, and leaves the flow free along them and within even tissue.
"""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.objective.linear import pull_back
from lddmm_torch.objective.motion import Motion
from lddmm_torch.objective.priors import Majorant
from lddmm_torch.separable import apply_per_axis, blur, resize
from lddmm_torch.tensors import column, inner

EDGE_WIDTH = 1 / 45  # in box units; finer detail, such as a vessel, hardly counts and so stays free to be tracked


class Anchor:
    """½ precision ∫ (∇f · u)² / ∫ |∇f|², for the blurred `template` f and the displacement u to first order.

    That is the mean squared motion across the template's edges. Each item has its own of the `precisions`.
    """

    def __init__(self, motion: Motion, template: Tensor, precisions: Sequence[float]) -> None:
        self.motion, self.precisions = motion, column(precisions, template)
        layout = motion.layout
        cell = statistics.geometric_mean(layout.velocity.spacing)
        grid = layout.image.with_shape([max(1, round(side / cell)) for side in layout.image.extent])
        self.offsets = grid.centers(template) - column(grid.middle, template)
        self.waves = motion.basis.waves_on(grid, template)
        self.edges = _structure_tensor(template, layout.image, grid.shape)

    def value(self, x: Tensor) -> Tensor:
        """For the unknowns x (B, size), of which the motion's come first."""
        moving = x[:, : self.motion.size]
        steady = (self.motion.split(moving)["velocity"] * self.motion.mode_factors)[:, 0]  # the mean over time
        generator = self.motion.generator(moving)
        u = apply_per_axis(self.waves, steady).flatten(2) + generator[..., :-1] @ self.offsets + generator[..., -1:]
        return self.precisions / 2 * inner(u.flatten(1), (self.edges * u[:, None]).sum(2).flatten(1))

    def majorize(self, x: Tensor) -> Majorant:
        return self._add_product, torch.zeros_like(x)

    def _add_product(self, total: Tensor, direction: Tensor) -> Tensor:
        with torch.enable_grad():
            source = direction.detach().requires_grad_()
            value = self.value(source)
        return total.add_(pull_back([value], [source], [torch.ones_like(value)])[0])


def _structure_tensor(template: Tensor, image: Grid, shape: Sequence[int]) -> Tensor:
    """∇f ∇fᵀ (B, d, d, cells), averaged over each cell of `shape`, with traces that add up to 1."""
    tiny = torch.finfo(template.dtype).tiny
    unit = template.detach().flatten(1).abs().amax(1).clamp(min=tiny).view(-1, *[1] * (template.ndim - 1))
    enough = [math.ceil(2 * side / EDGE_WIDTH) for side in image.extent]  # two pixels to an edge's width
    image = image.with_shape(list(map(min, image.shape, enough)))
    spacing = image.spacing
    smooth = blur(resize(template, image.shape) / unit, [max(EDGE_WIDTH, min(spacing)) / step for step in spacing])
    slopes = [
        torch.gradient(smooth, spacing=step, dim=axis)[0] if smooth.shape[axis] > 1 else 0 * smooth
        for axis, step in enumerate(spacing, 2)
    ]
    products = torch.stack([resize((a * b).sum(1), shape).flatten(1) for a in slopes for b in slopes], 1)
    tensor = products.unflatten(1, (len(slopes), len(slopes)))
    return tensor / tensor.diagonal(dim1=1, dim2=2).sum((1, 2)).clamp(min=tiny).view(-1, 1, 1, 1)
