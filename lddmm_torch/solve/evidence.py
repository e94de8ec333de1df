"""One round of the solve: a Gauss–Newton step for the data and for a few simulated scans, then new variances.

The simulated scans are drawn from the model as it is linearised at the present fit. They are fitted by the same
steps as the data, so both lag alike behind their minima, and `Variances.updated` compares like with like.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lddmm_torch.model.problem import Iterate
from lddmm_torch.model.variances import LARGEST_CHANGE, Variances
from lddmm_torch.motion.flow import with_modes
from lddmm_torch.optim.block_cg import block_cg
from lddmm_torch.optim.descent import Settings
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.tensors import random_signs

SIMULATIONS = 2
MANY_MEASUREMENTS = 1024  # from here on, one simulated scan is sample enough
MOST_CG_STEPS = 24  # in a round; what they leave, the next round takes up
# Gains of log-probability for each freedom, in units of the tolerance. The second is for the data alone.
CG_SETTLED, CG_SETTLED_ALONE = 0.2, 0.016
MEASUREMENTS_PER_FREEDOM = 100  # the noise model has its freedoms too
SIMULATED_PIXELS = 2**20  # a larger level adds no modes to the motion, and keeps the variances of the level before
# A value that physics rules out counts as this share of itself. At 0 its variance would fall faster than a few CG steps
# can shrink it, until its penalty outweighed the data.
IMPOSSIBLE = 0.2
RANGE = 192  # directions in which the coarsest level's data outweigh the prior, at most
RECYCLED_ENTRIES = 2**22  # beyond so many numbers, past directions cost more than they save


@dataclass(frozen=True, eq=False)
class Simulations:
    """The `truths` (B, P, size) of P scans and their `fits`, in standard deviations, and their `noise` (B, P, M).

    If they `rest`, only the data are fitted and only the noise's variances change. CG may then use a
    better preconditioner.
    """

    truths: Tensor
    fits: Tensor
    noise: Tensor
    rest: bool

    @cached_property
    def freedoms(self) -> list[float]:
        """About how many numbers the data decide for each item, and at least a few. Gains are judged against that."""
        counts = self.fits.square().sum(2).mean(1).tolist()
        return [count + self.noise.shape[2] / MEASUREMENTS_PER_FREEDOM + 10 for count in counts]

    @classmethod
    def on_level(cls, iterate: Iterate, earlier: Mapping[str, Tensor]) -> "Simulations":
        """Draws for the level of `iterate`, which go on from an `earlier` state's."""
        model, x, residual = iterate.problem.model, iterate.point, iterate.residual
        count = SIMULATIONS if residual.shape[1] < MANY_MEASUREMENTS else 1
        truths = random_signs(x[0].expand(count, -1), x.shape[1]).expand(len(x), -1, -1)
        fits = torch.zeros_like(truths)
        if earlier:
            blocks = {n: with_modes(earlier[n], shape) for n, shape in model.unknowns.shapes.items() if n in earlier}
            known, fits = with_modes(model.unknowns.join(blocks), truths.shape[1:]).unbind(1)
            truths = known.where(known != 0, truths)
        noise = random_signs(residual[0].expand(count, -1), 0).expand(len(x), -1, -1)
        rest = bool(earlier) and model.template[0].numel() > SIMULATED_PIXELS
        return cls(truths, fits, noise * measured(iterate)[:, None], rest)


def measured(iterate: Iterate) -> Tensor:
    """1 for each entry (B, M) of the residual that has a weight, and 0 for the others."""
    misfit = iterate.problem.misfit
    if not misfit.is_plain:
        return torch.ones_like(iterate.residual)
    return (misfit.root > 0).to(iterate.residual).expand_as(misfit.data).flatten(1)


@dataclass(frozen=True, eq=False)
class Round:
    """The step for the data, with its `slope` (B,), and where the same steps took the `simulations`.

    `residuals` (B, P, M) are what their fits leave, whitened.
    """

    direction: Tensor
    slope: Tensor
    cg_steps: list[int]
    simulations: Simulations
    residuals: Tensor


def take_round(
    iterate: Iterate, simulations: Simulations, items: list[int], recycler: Recycler | None, settings: Settings
) -> Round:
    jacobian, precision, noise = iterate.jacobian(), iterate.penalty.precision[:, None], iterate.problem.misfit.noise
    assert noise is not None
    share, added = CG_SETTLED_ALONE if simulations.rest else CG_SETTLED, noise.simulated(simulations.noise)
    negligible = [share * settings.cg_tolerance * each for each in simulations.freedoms]
    most = min(MOST_CG_STEPS, settings.max_cg_iterations)
    if simulations.rest:
        gradient = iterate.gradient[:, None]
        steps, counts = block_cg(iterate.hessians, -gradient, iterate.metric, most, negligible, items)
        return Round(steps[:, 0], (gradient * steps).sum((1, 2)), counts, simulations, added)
    root = precision.sqrt()
    deviations = root.reciprocal().nan_to_num(posinf=0)  # a block without a Gaussian prior is simulated as zero
    errors = deviations * (simulations.fits - simulations.truths)
    residuals = torch.cat([iterate.residual[:, None], iterate.in_stacks(jacobian.apply, errors) + added], 1)
    gradients = iterate.in_stacks(jacobian.transpose, residuals)
    gradients += torch.cat([iterate.expansion.gradient[:, None], root * simulations.fits], 1)
    metric = iterate.simulation_metric
    steps, counts = block_cg(iterate.hessians, -gradients, metric, most, negligible, items, recycler)
    fits = torch.addcmul(simulations.fits, root, steps[:, 1:])
    left = residuals[:, 1:] + iterate.in_stacks(jacobian.apply, steps[:, 1:])
    # A finished fit decides fewer numbers than were measured, and leaves less than the noise. One that lags can exceed
    # either many times, which would make the data's motion or noise look too small.
    simulations = replace(simulations, fits=_within(fits, simulations.noise))
    return Round(steps[:, 0], (gradients[:, 0] * steps[:, 0]).sum(1), counts, simulations, _within(left, added))


def _within(stacks: Tensor, bounds: Tensor) -> Tensor:
    """Each vector of the `stacks`, shortened if it is longer than its bound."""
    return stacks * (bounds.norm(dim=2, keepdim=True) / stacks.norm(dim=2, keepdim=True)).nan_to_num(1).clamp(max=1)


def updated_variances(
    variances: Variances, iterate: Iterate, fits: Tensor | None, pace: Tensor, most: Tensor, fixed_motion: bool
) -> Variances:
    """By the one rule, from `iterate` and the `fits` to simulated scans, if there are any.

    The motion's rise by at most the factors `most` (B, 1), unless they are fixed.
    """
    model = iterate.problem.model
    blocks = model.unknowns.split(iterate.point)
    blocks |= {term.name: term.possible(blocks[term.name]) for term in model.terms}
    squares = iterate.penalty.precision * model.unknowns.join(blocks).lerp(iterate.point, IMPOSSIBLE).square()
    simulated = squares[:, None] if fits is None else fits.square()
    squares = torch.cat([squares[:, None], simulated], 1)
    if fixed_motion:
        model.parts(squares)[0].zero_()
    return variances.updated(squares, pace, most.where(model.parts(variances.spectra)[0].any(1), LARGEST_CHANGE))


def recycler_for(x: Tensor, earlier: Recycler | None) -> Recycler | None:
    """That of the `earlier` level, if it had the same unknowns.

    A memory too short for the range of Jᵀ would only lead the fits out of it, and so overstate their shares.
    """
    if earlier is not None and earlier.ring.shape[2] == x.shape[1]:
        return earlier
    return Recycler(x, RANGE // 2) if RANGE // 2 * x.shape[1] <= RECYCLED_ENTRIES else None


def log_evidence(iterate: Iterate) -> list[float]:
    """The logarithm of the data's probability under each item's variances, in the Laplace approximation.

    The determinant of the Gauss–Newton matrix comes from the range of Jᵀ on random probes, which holds its large
    eigenvalues.
    """
    noise, deviations = iterate.problem.misfit.noise, iterate.penalty.precision.rsqrt().nan_to_num(posinf=0)[:, None]
    assert noise is not None
    pulls = iterate.noise_pulls(min(RANGE, *iterate.residual.shape[1:], iterate.point.shape[1]), seed=0) * deviations
    basis = torch.linalg.qr(pulls.mT.cpu())[0].mT.to(pulls)  # MPS has no QR
    gains = torch.linalg.svdvals(iterate.in_stacks(iterate.jacobian().apply, basis * deviations).mT.cpu())
    volumes = gains.square().log1p().sum(1) + noise.log_determinant().cpu()
    return [-value - volume / 2 for value, volume in zip(iterate.values, volumes.tolist(), strict=True)]
