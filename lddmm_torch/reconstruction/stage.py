"""What a schedule hands to the solver: one item's objective, as a few numbers, and how far to descend on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from lddmm_torch.objective.anchor import Anchor
from lddmm_torch.objective.intensity import Intensity
from lddmm_torch.objective.model import Model
from lddmm_torch.objective.noise import Bands, Gains, Whitening
from lddmm_torch.objective.priors import Correlated, Coupled, Gaussian, Penalty, Prior
from lddmm_torch.objective.problem import Problem
from lddmm_torch.objective.source import Source, SourceWeights, Sparse
from lddmm_torch.optim import GaussNewton
from lddmm_torch.tensors import from_host

# How much more than otherwise the affine map's shift, turn, and zoom and shear cost in a wary stage. A zoom then costs
# what the flow would pay for it, and what the views cannot see returns to 0 before the solver stops.
WARY_PRICES = (30.0, 3.0, 100.0)
PINNED = 1e8  # times the usual precision, for a block that only other items of the batch use


@dataclass(frozen=True)
class Stage:
    """`weight` multiplies R, `gains` are the noise model, and `variance` is that of an entry of the residual.

    A `wary` stage holds the affine map still where the data are blind, and a `mapped` one fits the intensity map.
    A `suspect` one follows a stiffer fit whose residual such a map would have lowered, so its motion may imitate one.
    `anchor` times the weight is the precision of an `Anchor`.
    """

    weight: float
    solver: GaussNewton = field(default_factory=GaussNewton)
    gains: Gains = ()
    wary: bool = False
    mapped: bool = False
    suspect: bool = False
    anchor: float = 0.0
    variance: float = 1.0
    source: SourceWeights = field(default_factory=SourceWeights)


def penalty_of(model: Model, stages: Sequence[Stage]) -> Penalty:
    """Each block's prior."""
    like = model.template
    priors: dict[str, Prior] = dict.fromkeys(model.motion.shapes, Gaussian([stage.weight for stage in stages], like))
    if "affine" in priors and any(stage.wary for stage in stages):
        prices = [stage.weight * np.where(stage.wary, WARY_PRICES, 1) for stage in stages]
        priors["affine"] = Correlated(from_host(np.tensordot(prices, _affine_parts(model.motion.ndim), 1), like))
    for term in model.terms:
        if isinstance(term, Source):
            priors[term.name] = Sparse(term.shape, [stage.source for stage in stages], like)
        else:
            unused = [isinstance(term, Intensity) and not stage.mapped for stage in stages]
            priors[term.name] = Gaussian(
                [s.variance * PINNED**off for s, off in zip(stages, unused, strict=True)], like
            )
    if any(stage.anchor for stage in stages):
        return Coupled(model.unknowns, priors, Anchor(model.motion, like, [s.weight * s.anchor for s in stages]))
    return Penalty(model.unknowns, priors)


def under_noise(problem: Problem, bands: Bands | None, stages: Sequence[Stage]) -> Problem:
    """The problem with the stages' noise models."""
    gains = [stage.gains for stage in stages]
    return Problem(problem.model, problem.misfit.whitened(Whitening(bands, gains) if bands and any(gains) else None))


@cache
def _affine_parts(ndim: int) -> np.ndarray:
    """The projections (3, n, n) of a flat generator onto its shift, its turn, and its zoom and shear."""
    entries = np.eye(ndim * (ndim + 1)).reshape(-1, ndim, ndim + 1)
    shift, turn = np.zeros_like(entries), np.zeros_like(entries)
    shift[..., -1] = entries[..., -1]
    turn[..., :-1] = (entries[..., :-1] - entries[..., :-1].transpose(0, 2, 1)) / 2
    return np.stack([shift, turn, entries - shift - turn]).reshape(3, len(entries), -1)
