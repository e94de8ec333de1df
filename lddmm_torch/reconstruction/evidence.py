"""The weight that the data ask for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.optim import GaussNewton

PROBE = GaussNewton(cg_tolerance=0.2, max_cg_iterations=60)
K = dict(c=1.0, alpha=1.0, block=0)


@dataclass(frozen=True)
class Noise:
    """`variance` of one entry of the residual, and the number of `freedoms` that the fit has spent."""

    variance: float
    freedoms: float


def random_signs(like: Tensor, seed: int) -> Tensor:
    """The same ±1 on every device, without touching the global generator."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return (2 * torch.randint(2, like.shape, generator=generator, device="cpu") - 1).to(like)


def measurement_count(problem: Problem, iterate: Iterate) -> int:
    weights = problem.misfit.weights
    return len(iterate.residual) if weights is None else int(weights.count_nonzero())


def count_freedoms(iterate: Iterate, seed: int) -> float:
    """The trace of J H⁻¹ Jᵀ, from one random probe: how many parameters the data, not the penalty, decide."""
    probe = random_signs(iterate.residual, seed)
    return 2 * PROBE.solve(iterate, iterate.jacobian().transpose(probe[None])[0]).decrease


def noise_variance(problem: Problem, iterate: Iterate, freedoms: float) -> float:
    count = measurement_count(problem, iterate)
    return iterate.squared_residual / max(count - K["alpha"] * freedoms, 0.1 * count)


def likeliest_weight(problem: Problem, iterate: Iterate, freedoms: float) -> float:
    """MacKay's step towards the weight under which the data are most probable: γ σ² / ‖x‖²."""
    energy = float(iterate.point[: problem.unknowns.size].square().sum())
    return K["c"] * freedoms * noise_variance(problem, iterate, freedoms) / max(energy, 1e-30)
