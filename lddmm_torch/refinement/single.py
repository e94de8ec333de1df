"""Refine one image."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.model.operators import Operator
from lddmm_torch.precision import solver_mode
from lddmm_torch.refinement.denoised import Denoiser, denoised_image
from lddmm_torch.refinement.edges import Edges
from lddmm_torch.refinement.measurements import Imaging, Measurements, unit_of
from lddmm_torch.refinement.recipes import best_image
from lddmm_torch.refinement.sizing import coarser, enlarged, working_shape
from lddmm_torch.refinement.splits import SHARES, splits_of
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

Refit = Callable[[Tensor], Tensor]

AVERAGING = 0.7  # the share of the splits' mean template in the guide, if all splits are run


def refine(
    deformed: Tensor,
    template: Tensor,
    data: Tensor,
    weights: Tensor | None,
    operator: Operator,
    grid: Grid,
    refit: Refit | None = None,
    denoiser: Denoiser | None = None,
    rivals: Sequence[tuple[Tensor, Refit]] = (),
) -> Tensor:
    """The best image (C, *shape) that the deformed template and the data allow. It carries no gradient.

    Args:
        deformed: (C, *shape), such that `operator` takes it close to `data`.
        template: (C, *shape), as it was before the deformation.
        data: (C, ...), finite.
        weights: factors on the squared residuals, like `data`.
        operator: a `Projector`, `Identity` or any differentiable function of one image.
        grid: the image's.
        refit: from masks (splits, C, ...) of the measurements to keep, to the templates (splits, C, *shape) deformed
            to fit only those. Without it the held-out measurements flatter `deformed`, which has seen them.
        denoiser: from images (B, 1, *shape) to better ones. It takes the place of the built-in priors.
        rivals: other deformed templates, each with its `refit`.
    """
    with solver_mode(deformed.device):
        weights = torch.ones_like(data) if weights is None else weights.expand_as(data)
        if denoiser is None and isinstance(operator, Projector) and working_shape(operator) != grid.shape:
            return _by_coarse_change(deformed, template, data, weights, operator, grid)
        splits = splits_of(operator, weights, math.prod(grid.shape))
        guides, *others = (_with_twins(*fit, splits.kept) for fit in [(deformed, refit), *rivals])
        imaging, edges = Imaging.of(operator, grid.ndim, splits.views), Edges(deformed, grid.spacing)

        def refine_channel(
            guides: Tensor, template: Tensor, data: Tensor, weights: Tensor, kept: Tensor, *others: Tensor
        ) -> Tensor:
            unit = unit_of(guides[:1]) or unit_of(template)
            if not (unit and weights.any()):
                return guides[0]
            lines = Measurements(imaging, data, weights, kept, guides[:1], unit)
            if denoiser is not None:
                return unit * denoised_image(lines, guides / unit, denoiser)
            return unit * best_image(
                lines, edges, guides / unit, template / unit, splits.blind, [each / unit for each in others]
            )

        stacks = guides, template[None], data[None], weights[None], splits.kept, *others
        channels = zip(*(stack.split(1, 1) for stack in stacks), strict=True)
        return torch.cat([refine_channel(*channel) for channel in channels])


def _with_twins(deformed: Tensor, refit: Refit | None, kept: Tensor) -> Tensor:
    """Where the splits disagree, the deformation is uncertain, and their mean is rightly blurred."""
    twins = deformed.expand(len(kept), *deformed.shape) if refit is None else refit(kept)
    return torch.cat([deformed.lerp(twins.mean(0), AVERAGING * len(kept) / SHARES)[None], twins])


def _by_coarse_change(
    deformed: Tensor, template: Tensor, data: Tensor, weights: Tensor, projector: Projector, grid: Grid
) -> Tensor:
    """Only the residual is binned, so the template's fine detail stays out of the change."""
    shape = working_shape(projector)
    small, residual, weights = coarser(projector, shape, data - projector(deformed), weights)
    guide = resize(deformed, shape)
    refined = refine(guide, resize(template, shape), residual + small(guide), weights, small, grid.with_shape(shape))
    image = enlarged(refined - guide, grid.shape).add_(deformed)
    return image.clamp_(min=0) if refined.min() >= 0 else image
