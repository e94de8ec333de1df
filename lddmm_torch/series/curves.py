"""The objective over the curves in time, for fixed fields, and what is known of the curves beforehand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.optim import GaussNewton
from lddmm_torch.series.level import Level
from lddmm_torch.tensors import from_host

SOLVER = GaussNewton(tolerance=0.0, max_iterations=1, cg_tolerance=1e-3)  # its products involve no image
METRIC_SHARE = 0.05  # of the diagonal: two fields can look alike in a view, and CG wants a metric below the Hessian
# A curve's steps follow Student's t with this many degrees of freedom. The heavy tails let a jump stay a jump.
TAILS = 3.0
MEDIAN_TO_VARIANCE = 2.2  # the median of a squared Gaussian is its variance over this
QUIETEST = 0.25  # a step's variance is at least this share of a frame's own, so a few frames at most are averaged


@dataclass(frozen=True, eq=False)
class Clock:
    """The `times` (frames,) and any `signal` (frames, signals) of a series, on the host."""

    times: np.ndarray
    signal: np.ndarray | None

    def __getitem__(self, frames: list[int]) -> "Clock":
        return Clock(self.times[frames], None if self.signal is None else self.signal[frames])

    @property
    def guides(self) -> np.ndarray:
        """What a curve may follow, (frames, guides): the time, for a steady drift, and the signals."""
        return np.column_stack([self.times, *([] if self.signal is None else self.signal.T)])

    def slopes(self, curves: np.ndarray) -> np.ndarray:
        """The factors (guides, rank) by which the steps of the guides best predict those of the `curves`."""
        root = np.sqrt(np.diff(self.times))[:, None]
        steps = np.diff(self.guides, axis=0) / root
        sizes = np.linalg.norm(steps, axis=0).clip(min=1e-300)
        return np.linalg.lstsq(steps / sizes, np.diff(curves, axis=0) / root, rcond=1e-6)[0] / sizes[:, None]

    def fill(self, curves: Tensor, seen: list[int]) -> Tensor:
        """The curves in all frames, from those in the frames `seen`: the guides' part, and the rest interpolated."""
        if len(seen) == len(self.times):
            return curves
        known = curves.cpu().numpy()
        guided = (self.guides - self.guides[0]) @ self[seen].slopes(known)
        rest = [np.interp(self.times, self.times[seen], column) for column in (known - guided[seen]).T]
        return from_host(guided + np.column_stack(rest), curves)


@dataclass(frozen=True, eq=False)
class CurvePrior:
    """½ Σ ridge c² + ½ Σ links (c[k + 1] - c[k] - steps[k])²."""

    ridge: Tensor
    links: Tensor
    steps: Tensor

    @classmethod
    def fit(cls, curves: Tensor, clock: Clock, ridge: Tensor, precision: Tensor) -> "CurvePrior":
        """The quadratic that bounds the heavy-tailed prior at `curves`. `precision` (rank,) is a typical frame's."""
        if len(curves) < 3:
            return cls(ridge, torch.zeros_like(curves[1:]), curves[1:])
        values, gaps = curves.cpu().numpy(), np.diff(clock.times)[:, None]
        gaps = gaps / np.median(gaps)
        steps = np.diff(clock.guides, axis=0) @ clock.slopes(values)
        surprise = (np.diff(values, axis=0) - steps) ** 2 / gaps
        variance = MEDIAN_TO_VARIANCE * np.median(surprise, axis=0) + QUIETEST / precision.cpu().numpy()
        links = (TAILS + 1) / (TAILS * variance + surprise) / gaps
        return cls(ridge, from_host(links, curves), from_host(steps, curves))

    def value(self, curves: Tensor) -> float:
        surprise = curves.diff(dim=0) - self.steps
        return float((self.ridge * curves.square()).sum() + (self.links * surprise.square()).sum()) / 2

    def gradient(self, curves: Tensor, steps: Tensor | float) -> Tensor:
        return self.ridge * curves - pad(self.links * (curves.diff(dim=0) - steps), (0, 0, 1, 1)).diff(dim=0)


class Evidence:
    """What each frame's views say of its `curves`: ½ ‖r‖², with its gradient and Gauss–Newton matrix."""

    def __init__(self, level: Level, curves: Tensor, fields: Tensor) -> None:
        self.curves, parts = curves, []
        for group, members in zip(level.groups, level.members, strict=True):
            residual, jacobian = group.linearize(curves[members] @ fields)
            rows = torch.cat([residual[:, None], jacobian().apply(fields.expand(len(members), -1, -1))], 1)
            parts.append(rows @ rows.mT)
        products = level.in_order(parts)
        self.value = sum(products[:, 0, 0].tolist()) / 2
        self.gradient, self.matrices = products[:, 0, 1:], products[:, 1:, 1:]
        self.diagonal = self.matrices.diagonal(dim1=1, dim2=2)


class _Curves:
    def __init__(self, evidence: Evidence, prior: CurvePrior) -> None:
        self.evidence, self.prior, self.point = evidence, prior, evidence.curves.flatten()
        self.value = evidence.value + prior.value(evidence.curves)

    @cached_property
    def gradient(self) -> Tensor:
        return (self.evidence.gradient + self.prior.gradient(self.evidence.curves, self.prior.steps)).flatten()

    @cached_property
    def metric(self) -> Tensor:
        diagonal = self.evidence.diagonal + self.prior.ridge
        return (METRIC_SHARE * diagonal).clamp(min=1e-6).flatten()

    def hessian(self, direction: Tensor) -> Tensor:
        change = direction.view_as(self.evidence.curves)
        return ((self.evidence.matrices @ change[..., None])[..., 0] + self.prior.gradient(change, 0.0)).flatten()


def improve_curves(level: Level, curves: Tensor, fields: Tensor, weights: Tensor, clock: Clock) -> Evidence:
    """One Gauss–Newton step on all frames' curves.

    Field j costs ½ weights[j] ‖field‖² times the mean square of its curve over the key frames, whence the ridge.
    """
    start = Evidence(level, curves, fields)
    ridge = weights * fields.square().sum(1) / len(level.keys)
    prior = CurvePrior.fit(curves, clock, ridge, start.diagonal.mean(0).clamp(min=1e-6))

    def evaluate(point: Tensor) -> _Curves:
        return _Curves(Evidence(level, point.view_as(curves), fields), prior)

    return SOLVER.minimize(evaluate, _Curves(start, prior))[0].evidence
