"""Refine one image."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.objective.misfit import Operator
from lddmm_torch.precision import solver_mode
from lddmm_torch.refinement.edges import Edges
from lddmm_torch.refinement.envelope import envelope
from lddmm_torch.refinement.folds import SHARES, kept_by_folds
from lddmm_torch.refinement.measurements import Imaging, Measurements, is_signed, unit_of
from lddmm_torch.refinement.prior import Recipe
from lddmm_torch.refinement.search import MOST_MOVES, NEXT_FITS, Search, Trial
from lddmm_torch.refinement.sizing import coarser, enlarged, working_shape
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

Refit = Callable[[Tensor], Tensor]

ADAPTED = Recipe(contrast=True, details=True, leeway=0.02)  # the template is right but for local contrast and place
DOUBTED = Recipe(contrast=True, leeway=0.02, plain=1.0)  # some of its structure is not there
EXACT = Recipe()  # it is right but for a few regions
PLAIN = Recipe(exponent=0.6)  # close to total variation
HOLLOWED = Recipe(exponent=0.5)

AVERAGING = 0.7  # the share of the folds' mean template in the guide, if all folds are run
FIRST_WEIGHT = 1.0  # times the noise
THOROUGH_VOXELS = 2**18  # up to this size, every prior gets a search for its weight
AFRESH_FITS = 6  # for a prior whose image lies far from the start
HEADROOM = 0.05  # of the envelope, for errors in it
HOLLOW_FITS, HOLLOW_STRIDE = 12, 0.1  # a hole is as deep as the image is bright, so it takes more and longer steps
CLEARLY_BETTER = 0.85  # an assumption is dropped if that cuts the held-out error to this share


def refine(
    deformed: Tensor,
    template: Tensor,
    data: Tensor,
    weights: Tensor | None,
    operator: Operator,
    grid: Grid,
    refit: Refit | None = None,
) -> Tensor:
    """The best image (C, *shape) that the deformed template and the data allow. It carries no gradient.

    Args:
        deformed: (C, *shape), such that `operator` takes it close to `data`.
        template: (C, *shape), as it was before the deformation.
        data: (C, ...), finite.
        weights: factors on the squared residuals, like `data`.
        operator: a `Projector`, `Identity` or any differentiable function of one image.
        grid: the image's.
        refit: from masks (folds, C, ...) of the measurements to keep, to the templates (folds, C, *shape) deformed
            to fit only those. Without it the held-out measurements flatter `deformed`, which has seen them.
    """
    with solver_mode(deformed.device):
        weights = torch.ones_like(data) if weights is None else weights.expand_as(data)
        shape = working_shape(operator) if isinstance(operator, Projector) else grid.shape
        if isinstance(operator, Projector) and shape != grid.shape:
            # The coarse views are those of the change alone, so the template's fine detail stays out of it.
            small, residual, weights = coarser(operator, shape, data - operator(deformed), weights)
            guide = resize(deformed, shape)
            refined = refine(
                guide, resize(template, shape), residual + small(guide), weights, small, grid.with_shape(shape)
            )
            image = enlarged(refined - guide, grid.shape).add_(deformed)
            return image.clamp_(min=0) if refined.min() >= 0 else image

        kept, views = kept_by_folds(operator, weights, math.prod(grid.shape))
        twins = deformed.expand(len(kept), *deformed.shape) if refit is None else refit(kept)
        # Where the folds disagree, the deformation is uncertain, and their mean is rightly blurred.
        guides = torch.cat([deformed.lerp(twins.mean(0), AVERAGING * len(kept) / SHARES)[None], twins])
        kept = torch.cat([torch.ones_like(kept[:1]), kept])
        imaging = Imaging.of(operator, grid.ndim, views)
        stacks = guides, template[None], data[None], weights[None], kept
        channels = zip(*(stack.split(1, 1) for stack in stacks), strict=True)
        return torch.cat([_refine_channel(imaging, grid, *channel) for channel in channels])


def _refine_channel(
    imaging: Imaging, grid: Grid, guides: Tensor, template: Tensor, data: Tensor, weights: Tensor, kept: Tensor
) -> Tensor:
    """Try each belief about the object on all folds at once, and blend the images (1, *shape)."""
    unit = unit_of(guides[:1]) or unit_of(template)
    if not (unit and weights.any()):
        return guides[0]
    lines = Measurements(imaging, data, weights, kept, guides[:1], unit)
    guides, template = guides / unit, template / unit
    edges, thorough = Edges(guides, grid.spacing), math.prod(grid.shape) <= THOROUGH_VOXELS
    floor = None if is_signed(template) else guides.new_zeros(())
    search = Search(lines.through(imaging.with_aperture()) if imaging.views else lines, edges, floor)
    best = search.follow(ADAPTED, guides, search.start(guides, FIRST_WEIGHT * lines.noise))

    def doubt(search: Search, best: Trial, other: Search) -> tuple[Search, Trial]:
        """Go on with `other`, which drops an assumption, only if it does clearly better."""
        trial = other.follow(ADAPTED, guides, best, moves=0, fits=NEXT_FITS)
        if not min(trial.error, other.start(guides, best.weight).error) < CLEARLY_BETTER * min(search.candidates.totals):
            return search, best
        return other, other.follow(ADAPTED, guides, trial, fits=NEXT_FITS)

    if imaging.views:
        search, best = doubt(search, best, Search(lines, edges, floor))
    if floor is not None:
        search, best = doubt(search, best, Search(search.data, edges, None))

    moves = MOST_MOVES if thorough else 0
    search.follow(DOUBTED, guides, best, moves)
    search.follow(EXACT, guides, best, moves)
    search.follow(PLAIN, torch.zeros_like(guides), best, moves, AFRESH_FITS)
    unmoved = template.expand_as(guides)
    search.follow(ADAPTED, unmoved, search.start(unmoved, best.weight), 0, AFRESH_FITS)
    if imaging.views and search.floor is not None:
        whole = envelope(template, search.data).expand_as(guides)
        ceiling = whole[:1].clamp(min=0) * (1 + HEADROOM) + HEADROOM / 2
        fits = HOLLOW_FITS if thorough else AFRESH_FITS
        search.follow(HOLLOWED, whole, search.start(whole, best.weight), 0, fits, HOLLOW_STRIDE, ceiling)
    return search.candidates.blend() * unit
