"""Choosing for a cone-beam scan of a volume, whose errors are taken to be smooth until its residual shows otherwise.

A real template is never exact, and its errors and the scanner's are mostly broad. A fit under white noise bends to
imitate them, and a volume is too costly for trying several models on held-out views.
"""

from dataclasses import dataclass, replace

import numpy as np

from lddmm_torch.objective.noise import BANDS_PER_OCTAVE, MOST_MODES, Gains
from lddmm_torch.reconstruction.automatic import LEAST_WEIGHT, MOST_WEIGHT, AutomaticWeight
from lddmm_torch.reconstruction.evidence import band_energies, likeliest_weight
from lddmm_torch.reconstruction.fit import Fit, Schedule
from lddmm_torch.reconstruction.schedule import Level, rough
from lddmm_torch.reconstruction.stage import Stage

KNEE = 14.0  # below so many half waves across the panel, the errors of real CT pairs grow as the squared wavelength
FREQUENCIES = 2 ** np.arange(0, np.log2(2 * MOST_MODES), 1 / BANDS_PER_OCTAVE)  # of all bands that a panel can have
CAUTION = 10.0  # on the evidence's weight, which takes the views for independent though all share the template's flaws
SETTLED = 2.0  # such a factor on the weight moves landmarks by less than 0.1 mm
UPDATES, LARGEST_CHANGE = 4, 8.0
STEADY_STRAIN = 20.0  # the change of volume at which the weight stays
COARSEST_WEIGHT, LEVEL_FALL = 400.0, 4.0  # the coarsest level finds the bulk motion, and each next one may bend more
LOOSER = 5.0  # on the solver's tolerance: most of this objective is an error that no deformation lowers
WHITE = 1.3  # the most by which white noise's variance, as estimated, is larger at the knee than in the finest octave


@dataclass
class ConeBeamWeight(AutomaticWeight):
    """Whitens from the coarsest level on, and goes back to white noise only if that is what is left.

    The voxels resolve `resolved` half waves across the panel.
    """

    resolved: float = np.inf
    tested_noise: bool = False

    @property
    def gains(self) -> Gains:
        """Broad errors count less, and so does detail finer than the voxels, which a fit could only imitate."""
        broad, fine = (KNEE / FREQUENCIES) ** 2, (FREQUENCIES / self.resolved) ** 2
        return tuple((1 / ((1 + broad) * (1 + fine))).tolist())

    def suspects_noise(self) -> bool:
        return not self.tested_noise

    def first_stage(self) -> Stage:
        return replace(super().first_stage(), gains=self.gains)

    def stages(self, fit: Fit, level: Level) -> Schedule:
        if fit.stages[self.item].gains != self.gains:  # a warm start
            return (yield from super().stages(fit, level))
        if not level.finest or level.index == 0:
            fit = yield from self._coarse(fit, level)
            self._count(fit)
            self._look_at_intensities(fit, level)
        if not level.finest:
            return fit
        fit = yield replace(fit.stages[self.item], solver=replace(rough(self.solver), max_iterations=1))
        self.tested_noise = True
        solver = replace(self.solver, tolerance=min(LOOSER * self.solver.tolerance, 0.5))
        for update in range(UPDATES + 1):
            stage = fit.stages[self.item]
            if self._is_white(fit):
                fit = yield replace(stage, gains=(), solver=rough(self.solver))
                self._count(fit)
                return (yield from super().stages(fit, level))
            wanted = self._wanted(fit)
            if update == UPDATES or (update and 1 / SETTLED < wanted / stage.weight < SETTLED):
                break
            fit = yield replace(stage, weight=wanted, solver=solver)
        return fit

    def _coarse(self, fit: Fit, level: Level) -> Schedule:
        """What a coarse level cannot resolve, such as ribs, would slip by a whole period under a supple flow."""
        if level.index:
            wanted = max(fit.stages[self.item].weight / LEVEL_FALL, LEAST_WEIGHT * self.unit)
        else:
            wanted = COARSEST_WEIGHT * self.unit
        return (yield from self.lower_to(wanted, fit, roughly=True))

    def _wanted(self, fit: Fit) -> float:
        weight = fit.stages[self.item].weight
        wanted = CAUTION * likeliest_weight(fit, self.item, max(self.freedoms(fit).sum(), 1.0))
        # The nearer the map is to a fold, the less the weight may fall. Very near one, it rises.
        change = np.clip(
            max(wanted / weight, fit.strains[self.item] / STEADY_STRAIN), 1 / LARGEST_CHANGE, LARGEST_CHANGE
        )
        return float(np.clip(weight * change, LEAST_WEIGHT * self.unit, MOST_WEIGHT * self.unit))

    def _is_white(self, fit: Fit) -> bool:
        """The bands between are no yardstick: a template's errors fill them too, and the fit lowers only the knee's."""
        assert fit.bands is not None
        sizes, frequencies = fit.bands.sizes, fit.bands.frequencies
        energies = fit.measured(band_energies)[self.item] / np.array(self.gains[: len(sizes)]) ** 2
        knee = min(KNEE, frequencies[-1] / 3)  # a small panel needs bands above it
        near = np.abs(np.log2(frequencies / knee)) < 0.6
        return bool(energies[near].sum() <= WHITE * fit.bands.noise_variance(energies) * sizes[near].sum())
