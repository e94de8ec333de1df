"""What a schedule hands to the solver: one item's objective, as a few numbers, and how far to descend on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from lddmm_torch.objective.model import Model
from lddmm_torch.objective.noise import Bands, Gains, Whitening
from lddmm_torch.objective.priors import Gaussian, Penalty, Prior
from lddmm_torch.objective.problem import Problem
from lddmm_torch.objective.source import SourceWeights, Sparse
from lddmm_torch.optim import GaussNewton


@dataclass(frozen=True)
class Stage:
    """`weight` multiplies R, `gains` are the noise model, and `variance` is that of an entry of the residual."""

    weight: float
    solver: GaussNewton = field(default_factory=GaussNewton)
    gains: Gains = ()
    variance: float = 1.0
    source: SourceWeights = field(default_factory=SourceWeights)


def penalty_of(model: Model, stages: Sequence[Stage]) -> Penalty:
    """Each block's prior."""
    like = model.template
    priors: dict[str, Prior] = dict.fromkeys(model.motion.shapes, Gaussian([stage.weight for stage in stages], like))
    for term in model.terms:
        if term.name == "source":
            priors[term.name] = Sparse(term.shape, [stage.source for stage in stages], like)
        else:
            priors[term.name] = Gaussian([stage.variance for stage in stages], like)
    return Penalty(model.unknowns, priors)


def under_noise(problem: Problem, bands: Bands | None, stages: Sequence[Stage]) -> Problem:
    """The problem with the stages' noise models."""
    gains = [stage.gains for stage in stages]
    return Problem(problem.model, problem.misfit.whitened(Whitening(bands, gains) if bands and any(gains) else None))
