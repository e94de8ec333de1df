"""One round of the solve: a Gauss–Newton step for the data and for a few simulated scans, then new variances.

The simulated scans are drawn from the model as it is linearised at the present fit. They are fitted by the same
steps as the data, so both lag alike behind their minima, and `Variances.updated` compares like with like.
"""

from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.model.forward import Model
from lddmm_torch.model.problem import Iterate
from lddmm_torch.motion.flow import with_modes
from lddmm_torch.optim.block_cg import block_cg
from lddmm_torch.tensors import random_signs

SIMULATIONS = 3
MANY_MEASUREMENTS = 4096  # from here on, one simulated scan is sample enough


@dataclass(frozen=True, eq=False)
class Simulations:
    """The `truths` (B, P, size) of P scans and their `fits`, both in standard deviations, and their `noise` (B, P, M)."""

    model: Model
    truths: Tensor
    fits: Tensor
    noise: Tensor

    @classmethod
    def on_level(cls, iterate: Iterate, earlier: "Simulations | None") -> "Simulations":
        """Draws for the level of `iterate`, which go on from the `earlier` level's."""
        model, x, residual = iterate.problem.model, iterate.point, iterate.residual
        count = SIMULATIONS if residual.shape[1] < MANY_MEASUREMENTS else 1
        truths = random_signs(x[0].expand(count, -1), x.shape[1]).expand(len(x), -1, -1)
        fits = torch.zeros_like(truths)
        if earlier is not None:
            known, fits = (_on(model, earlier.model, each[:, :count]) for each in (earlier.truths, earlier.fits))
            truths = known.where(known != 0, truths)
        noise = random_signs(residual[0].expand(count, -1), 0).expand(len(x), -1, -1)
        return cls(model, truths, fits, noise * measured(iterate)[:, None])


def _on(model: Model, other: Model, stacks: Tensor) -> Tensor:
    blocks = other.unknowns.split(stacks)
    return model.unknowns.join({name: with_modes(blocks[name], shape) for name, shape in model.unknowns.shapes.items()})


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
    simulations: Simulations
    residuals: Tensor


def take_round(iterate: Iterate, simulations: Simulations, cg_steps: int) -> Round:
    jacobian, precision, noise = iterate.jacobian(), iterate.penalty.precision[:, None], iterate.problem.misfit.noise
    assert noise is not None
    root = precision.sqrt()
    deviations = root.reciprocal().nan_to_num(posinf=0)  # a block without a Gaussian prior is simulated as zero
    errors, added = deviations * (simulations.fits - simulations.truths), noise.simulated(simulations.noise)
    residuals = torch.cat([iterate.residual[:, None], iterate.in_stacks(jacobian.apply, errors) + added], 1)
    gradients = iterate.in_stacks(jacobian.transpose, residuals)
    gradients += torch.cat([iterate.expansion.gradient[:, None], root * simulations.fits], 1)
    steps = deque(block_cg(iterate.hessians, -gradients, iterate.metric, cg_steps), 1)[0][0]
    fits = torch.addcmul(simulations.fits, root, steps[:, 1:])
    left = residuals[:, 1:] + iterate.in_stacks(jacobian.apply, steps[:, 1:])
    slope = (gradients[:, 0] * steps[:, 0]).sum(1)
    return Round(steps[:, 0], slope, replace(simulations, fits=fits), left)
