"""The way down to a given weight. A weak weight far from the fit ends in a local minimum.

Weights here are in the curvature's units, and `weight_unit` converts them.
"""

from dataclasses import replace

from lddmm_torch.optim import GaussNewton

FIRST_WEIGHT = 1e4  # stiff enough that the first steps find the bulk motion
WEIGHT_STEP = 5.0  # the most by which the weight falls at once; with more, the last fit is a poor start
LAST_STEP = 1.5 * WEIGHT_STEP  # a slightly larger fall is cheaper than one more stage
# A coarse level's misfit is partly its own discretisation error. Fitting that leaves deformations which the finer
# levels cannot see, and so never undo. Its weight therefore stays above this multiple of its squared residual.
COARSE_FLOOR = 0.1
COARSE_TOLERANCE = 0.02  # the next level moves the minimum by more than this
COARSE_CG_TOLERANCE = 0.1  # products are cheap there, and rougher steps end in local minima more often
PASSING_TOLERANCE, PASSING_STEPS = 0.1, 3  # for a weight on the way, whose minimum is only a start


def next_weight(weight: float, wanted: float, floor: float) -> tuple[float, bool]:
    """The weight that follows `weight`, and whether it is a level's last. `floor` is 0 on the finest level."""
    last = max(wanted, min(weight, COARSE_FLOOR * floor))
    return (last, True) if last * LAST_STEP >= weight else (weight / WEIGHT_STEP, False)


def solver_for(solver: GaussNewton, finest: bool, last: bool) -> GaussNewton:
    """How exactly one weight on one level is solved for."""
    if not finest:
        cg_tolerance = min(solver.cg_tolerance, COARSE_CG_TOLERANCE)
        solver = replace(solver, tolerance=max(solver.tolerance, COARSE_TOLERANCE), cg_tolerance=cg_tolerance)
    return solver if last else replace(solver, tolerance=PASSING_TOLERANCE, max_iterations=PASSING_STEPS)
