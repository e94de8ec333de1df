"""Choosing: which weights one item passes through on each level, and how exactly each is solved for.

Weights here are in the curvature's units, and `weight_unit` converts them.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from lddmm_torch.optim import GaussNewton
from lddmm_torch.reconstruction.evidence import count_freedoms
from lddmm_torch.reconstruction.fit import Fit, Schedule
from lddmm_torch.reconstruction.stage import Stage

FIRST_WEIGHT = 1e4  # stiff enough that the first steps find the bulk motion and no local minimum
WEIGHT_STEP = 5.0  # the most by which the weight falls at once; with more, the last fit is a poor start
LAST_STEP = 1.5 * WEIGHT_STEP  # a slightly larger fall is cheaper than one more stage
# A coarse level's misfit is partly its own discretisation error. Fitting that leaves deformations which the finer
# levels cannot see, and so never undo. Its weight therefore stays above this multiple of its squared residual.
COARSE_FLOOR = 0.1
COARSE_TOLERANCE = 0.02  # the next level moves the minimum by more than this
COARSE_CG_TOLERANCE = 0.1  # products are cheap there, and rougher steps end in local minima more often
PASSING_TOLERANCE, PASSING_STEPS = 0.1, 3  # for a weight on the way, whose minimum is only a start


@dataclass(frozen=True)
class Level:
    """Where in the pyramid a schedule is. `index` 0 is the coarsest."""

    index: int
    pixels: int
    next_pixels: int  # 0 after the finest

    @property
    def finest(self) -> bool:
        return not self.next_pixels


@dataclass
class GivenWeight:
    """The way down to the user's `weight`, for the `item` of a batch."""

    item: int
    solver: GaussNewton
    unit: float
    weight: float
    model: Stage = field(default_factory=lambda: Stage(FIRST_WEIGHT))  # all that is not the weight

    def first_stage(self) -> Stage:
        return replace(self.model, weight=max(FIRST_WEIGHT * self.unit, self.weight))

    def stages(self, fit: Fit, level: Level) -> Schedule:
        return (yield from self.lower_to(self.weight, fit, roughly=not level.finest))

    def closing_stages(self, fit: Fit) -> Schedule:
        """What is left to do once nothing else will move the fit. A given weight stays, even if the map folds."""
        yield from ()
        return fit

    def suspects_noise(self) -> bool:
        """Whether the noise model is still open when the last level ends."""
        return True

    def suspects_intensities(self) -> bool:
        """Whether an intensity map is worth a trial even if the residual is white."""
        return True

    def suspects_trap(self) -> bool:
        """Whether the last level may have ended in a local minimum."""
        return False

    def suspects_imitation(self) -> bool:
        """Whether the motion may have squeezed away what an intensity map should have changed."""
        return False

    def suspects_guesses(self) -> bool:
        """Whether the fit may have moved edges that the views do not see."""
        return False

    def freedoms(self, fit: Fit) -> np.ndarray:
        """γ in each band."""
        return fit.measured(count_freedoms)[self.item]

    def lower_to(self, wanted: float, fit: Fit, roughly: bool) -> Schedule:
        """Lower the weight step by step, since a weak weight far from the fit ends in a local minimum."""
        solver = rough(self.solver) if roughly else self.solver
        passing = replace(solver, tolerance=PASSING_TOLERANCE, max_iterations=PASSING_STEPS)
        while True:
            stage = fit.stages[self.item]
            floor = roughly * COARSE_FLOOR * self.unit * fit.iterate.squared_residuals[self.item]
            weight = max(wanted, min(stage.weight, floor))
            if weight * LAST_STEP >= stage.weight:
                return (yield replace(stage, weight=weight, solver=solver))
            fit = yield replace(stage, weight=stage.weight / WEIGHT_STEP, solver=passing)


def rough(solver: GaussNewton, tolerance: float = COARSE_TOLERANCE) -> GaussNewton:
    """The solver of a coarse level."""
    cg_tolerance = min(solver.cg_tolerance, COARSE_CG_TOLERANCE)
    return replace(solver, tolerance=max(solver.tolerance, tolerance), cg_tolerance=cg_tolerance)
