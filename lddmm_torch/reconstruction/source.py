"""The solve with a source term, and the choice of its weight."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.objective.penalty import KNEE, SPARSITY, Penalty, SmoothnessAndSparsity
from lddmm_torch.objective.problem import Iterate, Problem
from lddmm_torch.optim import Status
from lddmm_torch.reconstruction.evidence import noise_variance
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.progress import Checkpoint, Progress
from lddmm_torch.separable import resize

SIGNIFICANCE = 5.0
# The penalty's corner at 0 is rounded: widely at first, so that a finding grows from nothing in a few steps, and
# narrowly at last, so that noise leaves no trace.
COARSE_SMOOTHING, FINE_SMOOTHING, FINAL_SMOOTHING = 0.04, 0.01, 0.002
ROUND_TOLERANCE = 4e-3


def source_weight(problem: Problem, iterate: Iterate, deviation: float) -> tuple[float, float]:
    """The least weight at which noise of this `deviation` makes no source, and a typical diagonal entry of JᵀJ.

    A source on a set S pays weight · (perimeter + SPARSITY · area) for each unit of its height, and noise pulls on it
    with deviation · ‖J 1_S‖. Balls of several radii stand for all sets, and the pull is taken SIGNIFICANCE times.
    """
    shape = problem.template.shape
    axes = [torch.arange(n, dtype=iterate.point.dtype, device=iterate.point.device) - n // 2 for n in shape[1:]]
    distance = torch.stack(torch.meshgrid(axes, indexing="ij")).norm(dim=0)
    ratios, pulls = [], []
    for radius in (0, 2, 4, 8):
        ball = (distance <= radius).to(distance).expand(shape)
        step = torch.cat([torch.zeros_like(iterate.point[: problem.unknowns.size]), ball.flatten()])
        pulls.append(float(iterate.jacobian().apply(step[None]).norm()))
        faces = sum(float(ball.diff(dim=axis).abs().sum()) for axis in range(1, len(shape)))
        ratios.append(pulls[-1] / (math.pi / 4 * faces + SPARSITY * float(ball.sum())))
    return SIGNIFICANCE * deviation * max(ratios), pulls[0] ** 2 / shape[0]


class MultilevelWithSource(Multilevel):
    """The source is an unknown from the coarsest level on, so that the deformation never has to imitate it."""

    smoothing: float

    def _point(self, start: Checkpoint) -> Tensor:
        template = self.problem.template
        source = torch.zeros_like(template)
        if start.source is not None:
            source = resize(start.source, template.shape[1:]) / self.task.contrast.clamp(min=1e-30)
        return torch.cat([super()._point(start), source.flatten()])

    def _solve_level(self) -> Status:
        finest = self.level == len(self.layouts) - 1
        if not finest:
            first, rounds = COARSE_SMOOTHING, [COARSE_SMOOTHING]
        elif self.level == 0:
            first, rounds = COARSE_SMOOTHING, [FINE_SMOOTHING, FINAL_SMOOTHING]
        else:
            first, rounds = FINE_SMOOTHING, [FINAL_SMOOTHING]
        self.smoothing = first
        status = super()._solve_level()
        # Each round takes the noise from the residual, which the last one has cleared of more of the source.
        for smoothing in rounds:
            self.smoothing = smoothing
            status = self._minimize(self._weight, self.solver if finest else self._loosened(ROUND_TOLERANCE))
        return self._against_no_source(status) if finest else status

    def _against_no_source(self, status: Status) -> Status:
        """A source can also hide a place where the deformation went astray. The solve without one then does better."""
        found, source = self.iterate, self.iterate.point[self.problem.unknowns.size :]
        if source.abs().max() < KNEE:
            return status

        def keep_listening(_: Progress) -> None:
            self._report(self._step(0, 0.0), None)

        plain = Multilevel(replace(self.task, source=False), self.layouts, self.solver, self._weight, keep_listening)
        if (solution := plain.run(None)).status is Status.INTERRUPTED:
            return Status.INTERRUPTED
        rival = self.problem.evaluate(torch.cat([solution.point, torch.zeros_like(source)]), found.penalty)
        if rival.value >= found.value:
            return status
        self.iterate = rival
        return self._minimize(self._weight, self.solver)

    def _penalty(self, weight: float) -> Penalty:
        deviation = math.sqrt(noise_variance(self.problem, self.iterate.residual, 0))
        strength, curvature = source_weight(self.problem, self.iterate, deviation)
        return SmoothnessAndSparsity(weight, strength, self.smoothing, tuple(self.problem.template.shape), curvature)
