"""Choosing the weight from the data."""

import math
from dataclasses import dataclass, replace

from lddmm_torch.optim import Status
from lddmm_torch.reconstruction.evidence import count_freedoms, likeliest_weight
from lddmm_torch.reconstruction.fit import MILD_STRAIN, Fit, Schedule
from lddmm_torch.reconstruction.schedule import PASSING_STEPS, WEIGHT_STEP, GivenWeight, Level

AUTO_RANGE = (1.5, 1e6)
AUTO_ROUNDS, AUTO_SETTLED = 8, 1.25
OVERRELAXATION = 1.5  # the plain update covers only about half of the way to its fixed point
FREEDOM_EXPONENT = 0.25  # between counts, γ is taken to grow as this power of 1 / weight
RECOUNT = 0.98 * WEIGHT_STEP  # γ is counted anew after a whole step of the weight, however that was rounded
MAX_STRAIN, CAUTIOUS_STEP = 60.0, 2.0
LARGE_PIXELS = 2**19  # a larger image updates its weight only once, with the γ of its last level below this size


@dataclass
class AutomaticWeight(GivenWeight):
    weight: float = 0.0
    counted: float = 0.0
    counted_at: float = 0.0

    def stages(self, fit: Fit, level: Level) -> Schedule:
        pixels = math.prod(fit.iterate.problem.model.template.shape[2:])
        if not level.finest or level.index == 0:
            fit = yield from self.lower_to(AUTO_RANGE[0] * self.unit, fit, roughly=True)
        if level.finest:
            return (yield from self._choose_weight(fit, pixels > LARGE_PIXELS))
        if LARGE_PIXELS / 8 < pixels <= LARGE_PIXELS:
            self._count(fit)
        return fit

    def _count(self, fit: Fit) -> None:
        self.counted, self.counted_at = fit.measured(count_freedoms)[self.item], fit.stages[self.item].weight

    def _choose_weight(self, fit: Fit, large: bool) -> Schedule:
        item = self.item
        brief = replace(self.solver, max_iterations=PASSING_STEPS, cg_tolerance=min(self.solver.cg_tolerance, 0.2))
        fit = yield replace(fit.stages[item], solver=replace(self.solver, max_iterations=1))
        least, most = (bound * self.unit for bound in AUTO_RANGE)
        for _ in range(1 if large else AUTO_ROUNDS):
            weight = fit.stages[item].weight
            if not self.counted or not (large or 1 / RECOUNT < self.counted_at / weight < RECOUNT):
                self._count(fit)
            freedoms = self.counted * (self.counted_at / weight) ** FREEDOM_EXPONENT
            factor = (likeliest_weight(fit, item, freedoms) / weight) ** OVERRELAXATION
            if (strain := fit.strains[item]) > MAX_STRAIN:
                least = weight * CAUTIOUS_STEP
            fall = WEIGHT_STEP if strain < MILD_STRAIN else CAUTIOUS_STEP if strain < MAX_STRAIN / 2 else 1
            wanted = min(max(weight * min(max(factor, 1 / fall), WEIGHT_STEP), least), most)
            if 1 / AUTO_SETTLED < wanted / weight < AUTO_SETTLED:
                if fit.statuses[item] is Status.CONVERGED:
                    return fit
                wanted = weight
            fit = yield replace(fit.stages[item], weight=wanted, solver=self.solver if large else brief)
        if fit.statuses[item] is not Status.CONVERGED:
            fit = yield replace(fit.stages[item], solver=self.solver)
        return fit
