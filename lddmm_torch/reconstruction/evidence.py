"""The noise level and the weight that the data ask for, by MacKay's evidence framework."""

from torch import Tensor

from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.optim import GaussNewton
from lddmm_torch.tensors import random_signs

PROBE_SOLVER = GaussNewton(cg_tolerance=0.05, max_cg_iterations=60)
MAX_PROBES, ENOUGH_FREEDOMS = 3, 70  # a count of γ is good to √(2 γ), so a small one needs more probes
# Each freedom is charged this many measurements, as in robust cross-validation. Errors in the template are not white
# noise, and at a charge of 1 the weight falls until the deformation imitates them.
FREEDOM_CHARGE = 3.0
# A solve at the default tolerance has gathered about this share of its final ‖x‖².
ENERGY_REACHED = 0.85


def count_freedoms(problem: Problem, iterate: Iterate) -> float:
    """γ, the trace of H⁻¹ JᵀJ over the deformation: how many of its parameters the data decide, by seeded probes."""
    size = problem.unknowns.size
    counts: list[float] = []
    while len(counts) < MAX_PROBES and sum(counts) < ENOUGH_FREEDOMS:
        pull = iterate.jacobian().transpose(random_signs(iterate.residual, len(counts))[None])[0]
        counts.append(float(pull[:size] @ PROBE_SOLVER.solve(iterate, pull).x[:size]))
    return max(sum(counts) / len(counts), 1.0)


def noise_variance(problem: Problem, residual: Tensor, freedoms: float) -> float:
    """σ² of one entry of the residual, given that the fit has absorbed `freedoms` of them."""
    weights = problem.misfit.weights
    count = len(residual) if weights is None else int(weights.count_nonzero())
    return float(residual.square().sum()) / max(count - freedoms, 0.1 * count)


def likeliest_weight(problem: Problem, iterate: Iterate, freedoms: float) -> float:
    """γ σ² / ‖x‖². The data are most probable under the weight at which this returns that weight."""
    energy = float(iterate.point[: problem.unknowns.size].square().sum()) / ENERGY_REACHED
    return freedoms * noise_variance(problem, iterate.residual, FREEDOM_CHARGE * freedoms) / max(energy, 1e-30)
