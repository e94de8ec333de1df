"""The noise level and the weight that the data ask for, by MacKay's evidence framework."""

from lddmm_torch.optim.cg import IDLE, Limits
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.reconstruction.fit import Fit
from lddmm_torch.tensors import inner, random_signs

PROBE_LIMITS = Limits(tolerance=0.05, max_iterations=60)
MAX_PROBES, ENOUGH_FREEDOMS = 3, 70  # a count of γ is good to √(2 γ), so a small one needs more probes
# Each freedom is charged this many measurements, as in robust cross-validation. Errors in the template are not white
# noise, and at a charge of 1 the weight falls until the deformation imitates them.
FREEDOM_CHARGE = 3.0
# A solve at the default tolerance has gathered about this share of its final ‖x‖².
ENERGY_REACHED = 0.85


def count_freedoms(fit: Fit) -> list[float]:
    """γ, the trace of H⁻¹ JᵀJ over the motion: how many of its parameters the data decide, by seeded probes."""
    iterate, parts = fit.iterate, fit.iterate.problem.model.parts
    counts: list[list[float]] = [[] for _ in fit.stages]
    for seed in range(MAX_PROBES):
        if not any(wanted := [sum(own) < ENOUGH_FREEDOMS for own in counts]):
            break
        pull = iterate.jacobian().transpose(random_signs(iterate.residual[0], seed).expand(len(counts), 1, -1))[:, 0]
        found = solve_linear(iterate, pull, Request([PROBE_LIMITS if wants else IDLE for wants in wanted]))
        for own, wants, count in zip(
            counts, wanted, inner(parts(pull)[0], parts(found.x)[0]).flatten().tolist(), strict=True
        ):
            own += [count] * wants
    return [max(sum(own) / len(own), 1.0) for own in counts]


def likeliest_weight(fit: Fit, item: int, freedoms: float) -> float:
    """γ σ² / ‖x‖². The data are most probable under the weight at which this returns that weight."""
    energy = fit.energies[item] / ENERGY_REACHED
    return freedoms * fit.noise_variance(item, FREEDOM_CHARGE * freedoms) / max(energy, 1e-30)
