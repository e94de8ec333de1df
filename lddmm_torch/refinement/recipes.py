"""The priors about one object that are tried, and in which order."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from lddmm_torch.refinement.edges import Edges
from lddmm_torch.refinement.envelope import envelope
from lddmm_torch.refinement.measurements import Measurements, is_signed
from lddmm_torch.refinement.pose import posed
from lddmm_torch.refinement.prior import Recipe
from lddmm_torch.refinement.search import MOST_MOVES, NEXT_FITS, RATIO, Search, Trial

ADAPTED = Recipe(contrast=True, details=True, leeway=0.02)  # the guide is right but for local contrast and place
WITH_TV = Recipe(contrast=True, leeway=0.02, plain=1.0)  # some of its structure is not there
EXACT = Recipe()  # it is right but for a few regions
PLAIN = Recipe(exponent=0.6)  # without a guide: close to total variation
MATERIAL_LOSS = Recipe(leeway=0.02)  # with the template's envelope as guide and ceiling

FIRST_WEIGHT, UNGUIDED_WEIGHT = 1.0, 0.2  # times the noise
THOROUGH_VOXELS = 2**18  # up to this size, every prior is tried, and gets a search for its weight
MANY_VOXELS = 2**20  # beyond these, further priors cost minutes
AFRESH_FITS = 6  # for a prior whose image lies far from the start
ENOUGH_RAYS = 0.25  # of those through the best-seen voxel
PROMISING = 1.2  # of the least error: below it, another guide gets a search for its weight
CLEARLY_BETTER = 0.85  # an assumption is dropped if that cuts the held-out error to this share

HEADROOM = 0.02  # of the envelope, for errors in it
LOSS_STRIDE = 0.1  # a hole is as deep as the image is bright
BLIND_FITS, BLIND_ROUNDS = 10, 4  # an image reaches into a missing arc only slowly
BLIND_WEIGHT, BLIND_EXPONENT = 0.05, 0.9  # there the data must be met closely, and the last rounds sharpen the holes
BLIND_NEED = 3.0  # times the least error: a deformed template that does better needs no holes
BLIND_TOLERANCE = 1.5  # times the least error: the ceiling is dropped if it does worse
WALL_VOXELS, WALL_LOSS = 3, 0.5  # a wall is whole if, to this depth, it loses under half the share that the object does


def best_image(
    lines: Measurements, edges: Edges, guides: Tensor, template: Tensor, blind: bool, rivals: Sequence[Tensor]
) -> Tensor:
    """Try each prior on all splits at once, and blend the images (1, *shape). All are in the unit of `lines`.

    `guides` (1 + splits, 1, *shape) are the deformed templates, and `rivals` others like them. `blind` says that an
    arc of views is missing.
    """
    floor = None if is_signed(template) else guides.new_zeros(())
    if template.numel() > MANY_VOXELS and not blind:
        return _from_two_priors(lines, edges, guides, template, floor)
    rigid = template
    if lines.imaging.views:
        rigid, sure = posed(template, lines, edges.spacing)
        seen = _seen(lines, template)
        guides, *rivals = (torch.lerp(sure, each, seen) for each in (guides, *rivals))
    deformed, rigid = guides, rigid.expand_as(guides)
    moves = MOST_MOVES if template.numel() <= THOROUGH_VOXELS else 0
    search, best = _settle_assumptions(lines, edges, guides, floor)
    # A guide that fits well asks for a high weight, which says nothing of what the image needs without it.
    weight = min(best.weight, UNGUIDED_WEIGHT * lines.noise)
    search.follow(PLAIN, torch.zeros_like(guides), replace(best, weight=weight), moves, AFRESH_FITS)

    # The deformation may be wrong, so each rival gets a try of its own, and so does the template.
    search.start(template.expand_as(guides), weight)
    for rival in *rivals, rigid:
        trial = search.follow(ADAPTED, rival, search.start(rival, max(best.weight / RATIO, weight)), 0, AFRESH_FITS)
        if trial.error < PROMISING * best.error:
            trial = search.follow(ADAPTED, rival, trial, moves, NEXT_FITS) if moves else trial
            guides, best = (rival, trial) if trial.error < best.error else (guides, best)
    del trial
    search.follow(WITH_TV, guides, best, moves)
    search.follow(EXACT, guides, best, moves)
    del best
    if not lines.imaging.views or search.floor is None or not (moves or blind):
        return search.candidates.blend()

    whole = envelope(template, search.data)
    # One voxel wider, since the object's outline is never quite the template's.
    ceiling = _widened(whole).clamp(min=0) * (1 + HEADROOM) + HEADROOM / 2
    if blind and search.start(deformed, weight).error > BLIND_NEED * search.candidates.least:
        return _into_missing_arc(search, whole.expand_as(guides), ceiling)
    whole = whole.expand_as(guides)
    search.follow(MATERIAL_LOSS, whole, search.start(whole, weight), 0, AFRESH_FITS, LOSS_STRIDE, ceiling)
    return search.candidates.blend()


def _from_two_priors(
    lines: Measurements, edges: Edges, guides: Tensor, template: Tensor, floor: Tensor | None
) -> Tensor:
    """One that trusts the guide and one that does not."""
    if lines.imaging.views:
        guides = torch.lerp(template, guides, _seen(lines, template))
        lines = lines.through(lines.imaging.with_aperture())
    search = Search(lines, edges, floor)
    search.follow(WITH_TV, guides, search.follow(ADAPTED, guides, search.start(guides, FIRST_WEIGHT * lines.noise)), 0)
    return search.candidates.blend()


def _seen(lines: Measurements, like: Tensor) -> Tensor:
    """From 0 where no ray passes to 1 where enough do. Elsewhere a deformation only guesses, and may draw in air."""
    rays = _widened(lines.imaging.backward((lines.root > 0).to(like), like))
    return (rays / (ENOUGH_RAYS * rays.max())).clamp_(0, 1)


def _widened(images: Tensor) -> Tensor:
    """The largest value within one voxel."""
    return (functional.max_pool2d if images.ndim == 4 else functional.max_pool3d)(images, 3, 1, 1)


def _settle_assumptions(
    lines: Measurements, edges: Edges, guides: Tensor, floor: Tensor | None
) -> tuple[Search, Trial]:
    """Find the first prior's weight, and whether bins have a width and the image stays above `floor`."""
    projects = lines.imaging.views > 0
    search = Search(lines.through(lines.imaging.with_aperture()) if projects else lines, edges, floor)
    best = search.follow(ADAPTED, guides, search.start(guides, FIRST_WEIGHT * lines.noise))

    def compare(search: Search, best: Trial, other: Search) -> tuple[Search, Trial]:
        other.start(guides, best.weight)
        trial = other.follow(ADAPTED, guides, best, 0, NEXT_FITS)
        if other.candidates.least < CLEARLY_BETTER * search.candidates.least:
            return other, other.follow(ADAPTED, guides, trial, fits=NEXT_FITS)
        return search, best

    if projects:
        search, best = compare(search, best, Search(lines, edges, floor))
    if floor is not None:
        search, best = compare(search, best, Search(search.data, edges, None))
    return search, best


def _into_missing_arc(search: Search, whole: Tensor, ceiling: Tensor) -> Tensor:
    """No view can reward what a ceiling does inside the arc, so it is kept unless the data speak against it."""
    totals = search.candidates.totals
    rival, trial = search.candidates.least, search.start(whole, BLIND_WEIGHT * search.data.noise)
    first = len(totals)
    for turn in range(BLIND_ROUNDS):
        recipe = MATERIAL_LOSS if turn < BLIND_ROUNDS / 2 else replace(MATERIAL_LOSS, exponent=BLIND_EXPONENT)
        trial = search.follow(recipe, whole, trial, 0, BLIND_FITS, LOSS_STRIDE, ceiling)
    if min(totals[first:], default=math.inf) > BLIND_TOLERANCE * rival:
        return search.candidates.blend()
    with_holes = torch.stack(search.candidates.images[first:][-BLIND_ROUNDS // 2 :]).mean(0)
    return with_holes if _keeps_its_wall(with_holes[None], whole[:1]) else search.candidates.blend()


def _keeps_its_wall(with_holes: Tensor, whole: Tensor) -> bool:
    """Where material was gained, the envelope is too bright everywhere, so its wall loses as much as the rest."""
    nearby = whole
    for _ in range(WALL_VOXELS):
        nearby = -_widened(-nearby)
    wall, lost = nearby < whole / 2, whole - with_holes
    return bool((lost * wall).sum() / (whole * wall).sum() < WALL_LOSS * lost.sum() / whole.sum())
