"""Choosing the source's weight, stage by stage."""

import math
from dataclasses import dataclass, replace

import torch

from lddmm_torch.objective.source import SPARSITY, SourceWeights
from lddmm_torch.reconstruction.fit import Fit, Schedule, advance
from lddmm_torch.reconstruction.schedule import GivenWeight, Level, rough
from lddmm_torch.reconstruction.stage import Stage

SIGNIFICANCE = 5.0  # standard deviations: the largest of a million normal numbers
RADII = (0, 2, 4, 8)  # in pixels; the pull on a larger ball grows no faster than its price
# The penalty's corner at 0 is rounded: widely at first, so that a finding grows from nothing in a few steps, and
# narrowly at last, so that noise leaves no trace.
COARSE_SMOOTHING, FINE_SMOOTHING, FINAL_SMOOTHING = 0.04, 0.01, 0.002
ROUND_TOLERANCE = 4e-3  # a source grows slowly at first, which a coarse level's tolerance would take for the end


def noise_pulls(fit: Fit) -> list[tuple[float, float]]:
    """The weight at which noise of deviation 1 makes no source, and a typical diagonal entry of JᵀJ.

    A source on a set S pays weight · (perimeter + SPARSITY · area) for each unit of its height, and noise pulls on it
    with ‖J 1_S‖. Balls of several radii stand for all sets, and the pull is taken SIGNIFICANCE times.
    """
    point, unknowns = fit.iterate.point, fit.iterate.problem.model.unknowns
    shape = unknowns.shapes["source"]
    axes = [torch.arange(n, dtype=point.dtype, device=point.device) - n // 2 for n in shape[1:]]
    distance = torch.stack(torch.meshgrid(axes, indexing="ij")).norm(dim=0)
    pulls, prices = [], []
    for radius in RADII:
        ball = (distance <= radius).to(distance).expand(shape)
        step = unknowns.join({"source": ball}).expand(len(point), 1, -1)
        pulls.append(fit.iterate.jacobian().apply(step).norm(dim=2))
        faces = sum(ball.diff(dim=axis).abs().sum() for axis in range(1, len(shape)))
        prices.append(math.pi / 4 * faces + SPARSITY * ball.sum())
    strengths = SIGNIFICANCE * (torch.cat(pulls, 1) / torch.stack(prices)).amax(1)
    return list(zip(strengths.tolist(), (pulls[0][:, 0].square() / shape[0]).tolist(), strict=True))


@dataclass
class WithSource:
    """Adds the source to another schedule, from the coarsest level on, so that the deformation never imitates it."""

    others: GivenWeight

    def first_stage(self) -> Stage:
        return self.others.first_stage()

    def stages(self, fit: Fit, level: Level) -> Schedule:
        if not level.finest:
            first, rounds = COARSE_SMOOTHING, [COARSE_SMOOTHING]
        elif level.index == 0:
            first, rounds = COARSE_SMOOTHING, [FINE_SMOOTHING, FINAL_SMOOTHING]
        else:
            first, rounds = FINE_SMOOTHING, [FINAL_SMOOTHING]
        schedule = self.others.stages(fit, level)
        stage = next(schedule, None)
        while stage is not None:
            fit = yield self._with_source(stage, fit, first)
            stage = advance(schedule, fit)
        # Each round takes the noise from the residual, which the last one has cleared of more of the source.
        solver = self.others.solver if level.finest else rough(self.others.solver, ROUND_TOLERANCE)
        for smoothing in rounds:
            fit = yield self._with_source(replace(fit.stages[self.others.item], solver=solver), fit, smoothing)
        return fit

    def _with_source(self, stage: Stage, fit: Fit, smoothing: float) -> Stage:
        strength, curvature = fit.measured(noise_pulls)[self.others.item]
        deviation = math.sqrt(fit.noise_variance(self.others.item))
        return replace(stage, source=SourceWeights(strength * deviation, smoothing, curvature))
