"""Holding the template's edges in a fit that explains little of its error.

Such a fit has mostly noise or a flawed template before it, and what it does to edges that the views miss is a guess.
"""

from dataclasses import replace

from lddmm_torch.objective.anchor import Anchor
from lddmm_torch.optim import GaussNewton
from lddmm_torch.reconstruction.fit import Fit, Schedule

WEAK = 0.2  # of the template's squared residual; a fit that leaves less has earned the right to move what it cannot see
UPDATES, SETTLED = 4, 1.5  # the anchor is raised until a step is under this factor


def restrain(item: int, solver: GaussNewton, fit: Fit) -> Schedule:
    """Add an anchor that costs as much as the regularizer did.

    Edges that the views hold in place stay there, and the anchor with them. Those that yield make it stronger.
    """
    if fit.iterate.squared_residuals[item] <= WEAK * fit.measured(_unmoved_squares)[item]:
        return fit
    energy = fit.energies[item]
    for _ in range(UPDATES):
        stage, motion = fit.stages[item], fit.measured(_edge_motions)[item]
        if not motion or energy <= SETTLED * stage.anchor * motion:
            break
        fit = yield replace(stage, anchor=energy / motion, solver=solver)
    return fit


def _unmoved_squares(fit: Fit) -> list[float]:
    problem = fit.iterate.problem
    return problem.misfit(problem.model.template).square().sum(1).tolist()


def _edge_motions(fit: Fit) -> list[float]:
    """Each item's mean squared motion across the template's edges."""
    model = fit.iterate.problem.model
    return Anchor(model.motion, model.template, [2.0] * len(fit.stages)).value(fit.iterate.point).flatten().tolist()
