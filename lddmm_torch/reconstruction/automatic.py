"""Choosing the weight as if the noise were white. `review.py` takes over where it is not."""

from dataclasses import dataclass, replace

import numpy as np

from lddmm_torch.optim import Status
from lddmm_torch.reconstruction.evidence import intensity_shares, likeliest_weight
from lddmm_torch.reconstruction.fit import MILD_STRAIN, SHARP_STRAIN, Fit, Schedule
from lddmm_torch.reconstruction.schedule import PASSING_STEPS, WEIGHT_STEP, GivenWeight, Level, rough
from lddmm_torch.reconstruction.stage import Stage

LEAST_WEIGHT, MOST_WEIGHT = 1.5, 1e6  # below, the grids decide and not the weight; above, nothing bends any more
ROUNDS = 24  # enough to cross that range in cautious steps, and to turn back
SETTLED = 1.5  # a factor on the weight that changes no image visibly
OVERRELAXATION = 1.5  # the plain update covers only about half of the way to its fixed point
BRIEF_CG_TOLERANCE = 0.2  # rougher steps leave ‖x‖² too small, and so the weight too large
FREEDOM_EXPONENT = 0.25  # between counts, γ grows about as this power of 1 / weight
RECOUNT = 0.98 * WEIGHT_STEP  # γ is counted anew after a whole step of the weight, however that was rounded
# As the flow's largest change of volume passes `MILD_STRAIN`, the weight falls in smaller steps. At `SHARP_STRAIN`
# it stays, and beyond `MAX_STRAIN`, where the map is about to fold, it rises.
MAX_STRAIN, CAUTIOUS_STEP = 60.0, 2.0
RELAXED_STRAIN = 10.0  # a fit that settles under this came near a fold only on its way there
TRAPPING_STRAIN = 2.5  # from here on, one drawn pair in twelve had stuck in a local minimum
FOLDING_STRAIN = 1e3  # where the solve ends beyond this, the weight rises until the map is whole again
SUSPECT_SHARE = 0.3  # of a coarse residual; pixels that mix two materials give an intensity map less than this
LARGE_PIXELS = 2**19  # a larger image updates its weight only once, with the γ of its last level below this size


@dataclass
class AutomaticWeight(GivenWeight):
    """`counted` is γ in each band, at the weight `counted_at`. `strain` is that of a settled fit that is not large."""

    weight: float = 0.0
    counted: np.ndarray | None = None
    counted_at: float = 0.0
    intensity_share: float | None = None
    strain: float = 1.0

    def first_stage(self) -> Stage:
        return replace(super().first_stage(), wary=True)

    def stages(self, fit: Fit, level: Level) -> Schedule:
        if not level.finest or level.index == 0:
            fit = yield from self.lower_to(LEAST_WEIGHT * self.unit, fit, roughly=True)
        self._look_at_intensities(fit, level)
        if level.finest:
            return (yield from self._settle(fit, large=level.pixels > LARGE_PIXELS))
        if level.pixels <= LARGE_PIXELS < level.next_pixels:
            self._count(fit)
        return fit

    def closing_stages(self, fit: Fit) -> Schedule:
        for _ in range(ROUNDS):
            if fit.strains[self.item] < FOLDING_STRAIN:
                break
            stage = fit.stages[self.item]
            fit = yield replace(stage, weight=stage.weight * CAUTIOUS_STEP, solver=self.solver)
        return fit

    def suspects_intensities(self) -> bool:
        return (self.intensity_share or 0.0) > SUSPECT_SHARE

    def suspects_trap(self) -> bool:
        return self.strain > TRAPPING_STRAIN

    def suspects_imitation(self) -> bool:
        return self.suspects_intensities() and self.strain > MILD_STRAIN

    def suspects_guesses(self) -> bool:
        return True

    def freedoms(self, fit: Fit) -> np.ndarray:
        if self.counted is None:
            self._count(fit)
        return self.counted * (self.counted_at / fit.stages[self.item].weight) ** FREEDOM_EXPONENT  # type: ignore[operator]

    def _look_at_intensities(self, fit: Fit, level: Level) -> None:
        if self.intensity_share is None and level.pixels <= LARGE_PIXELS:
            self.intensity_share = fit.measured(intensity_shares)[self.item]

    def _count(self, fit: Fit) -> None:
        self.counted, self.counted_at = super().freedoms(fit), fit.stages[self.item].weight

    def _settle(self, fit: Fit, large: bool) -> Schedule:
        """Alternate a few steps with an update of the weight, until neither has anything left to do."""
        item, cg_tolerance = self.item, min(self.solver.cg_tolerance, BRIEF_CG_TOLERANCE)
        brief = replace(self.solver, max_iterations=PASSING_STEPS, cg_tolerance=cg_tolerance)
        first = replace(rough(self.solver), max_iterations=1)
        fit = yield replace(fit.stages[item], solver=first, wary=True, suspect=self.suspects_intensities())
        least, most = LEAST_WEIGHT * self.unit, MOST_WEIGHT * self.unit
        barrier, retried = 0.0, False  # the weight that a near fold has forced
        for _ in range(1 if large else ROUNDS):
            weight, strain, arrived = fit.stages[item].weight, fit.strains[item], fit.statuses[item] is Status.CONVERGED
            if not (large or 1 / RECOUNT < self.counted_at / weight < RECOUNT):
                self._count(fit)
            factor = (likeliest_weight(fit, item, max(self.freedoms(fit).sum(), 1.0)) / weight) ** OVERRELAXATION
            if strain > MAX_STRAIN:
                barrier = weight * CAUTIOUS_STEP
            elif barrier and arrived and strain < RELAXED_STRAIN and not retried:
                barrier, retried = 0.0, True
            fall = WEIGHT_STEP if strain < MILD_STRAIN else CAUTIOUS_STEP if strain < SHARP_STRAIN else 1
            wanted = min(max(weight * min(max(factor, 1 / fall), WEIGHT_STEP), least, barrier), most)
            if 1 / SETTLED < wanted / weight < SETTLED:
                if arrived:
                    break
                wanted = weight
            fit = yield replace(fit.stages[item], weight=float(wanted), solver=self.solver if large else brief)
        if fit.statuses[item] is not Status.CONVERGED:
            fit = yield replace(fit.stages[item], solver=self.solver)
        self.strain = 1.0 if large else fit.strains[item]
        return fit
