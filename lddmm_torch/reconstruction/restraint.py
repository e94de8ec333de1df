"""Raising the weight of a fit that has changed the template by more than the views call for.

The surplus imitates the errors of the template or the scanner, in directions that no view sees. A stiffer fit drops it
and explains the views about as well, whereas a real change cannot be dropped without a loss in the views.
"""

from collections.abc import Sequence
from dataclasses import replace

from lddmm_torch.reconstruction.automatic import MOST_WEIGHT
from lddmm_torch.reconstruction.balance import Balance, balance_of
from lddmm_torch.reconstruction.held_out import can_hold_out
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.schedule import WEIGHT_STEP, GivenWeight
from lddmm_torch.reconstruction.stage import Stage
from lddmm_torch.reconstruction.unexplained import fitted_and_shown

UNBALANCED = 1.3  # a right change has a balance of 1, and the estimate is good to about this factor
AS_WELL = 1.26  # the factor, 1 dB, by which the squared error in the views may grow over all steps


def restrain(solving: Multilevel, plans: Sequence[GivenWeight]) -> None:
    """Stiffen each item that suspects a surplus, step by step, until it is balanced or would fit the views worse."""
    if not can_hold_out(solving.task):
        return
    first = {item: _balance(solving, item) for item in solving.at_work if plans[item].suspects_surplus()}
    balances = first
    while going := [item for item, own in balances.items() if _may_stiffen(own, solving.stages[item], plans[item])]:
        before, points = solving.stages, solving.iterate.point
        solving.minimize({item: _stiffer(before[item], plans[item], WEIGHT_STEP) for item in going})
        balances = {item: _balance(solving, item) for item in solving.at_work if item in going}
        worse = [
            item for item, own in balances.items() if not own.is_harmless and own.left > AS_WELL * first[item].left
        ]
        if worse:
            solving.adopt(points, lambda _, item: item in worse)  # noqa: B023
            solving.minimize({item: _stiffer(before[item], plans[item], 1) for item in worse})
        balances = {item: own for item, own in balances.items() if item in solving.at_work and item not in worse}


def _may_stiffen(balance: Balance, stage: Stage, plan: GivenWeight) -> bool:
    unbalanced = not balance.is_harmless and balance.change + balance.left > UNBALANCED
    return unbalanced and stage.weight < MOST_WEIGHT * plan.unit


def _stiffer(stage: Stage, plan: GivenWeight, factor: float) -> Stage:
    solver = replace(stage.solver, max_iterations=plan.solver.max_iterations)
    return replace(stage, weight=factor * stage.weight, solver=solver)


def _balance(solving: Multilevel, item: int) -> Balance:
    solution = solving.solution()[[item]]
    problem = solution.problem()
    return balance_of(solution.task, problem.misfit.whitened(None), fitted_and_shown(solution, problem.model)[1])
