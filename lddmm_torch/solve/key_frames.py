"""A long series: its fields are fitted to some key frames, and then every frame gets its own share of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.forward import Model
from lddmm_torch.model.misfit import Misfit
from lddmm_torch.model.scanner import Scatter
from lddmm_torch.model.task import Task
from lddmm_torch.motion.shared import Followed, LowRank, Separate, pixels_moved, principal_parts
from lddmm_torch.solve.corrector import Corrector
from lddmm_torch.solve.solution import Solution
from lddmm_torch.tomography import Projector

KEY_FRAMES = 48  # each holds its Jacobian throughout the solve
GOLDEN = (5**0.5 - 1) / 2
SETTLED, MOST_STEPS = 0.1, 8  # pixels; after so short a step, the linearisation has held


@dataclass(frozen=True, eq=False)
class LongSolution(Solution):
    """That of all frames. What is known of the fields is in the solution of its `keys`."""

    keys: Solution

    def with_own_draws(self, drawn: Tensor, seed: int) -> Tensor:
        """The unknowns (samples, size) of this motion, from those `drawn` for the keys'."""
        count, generator = self.state.blocks["own"].numel(), torch.Generator("cpu").manual_seed(seed + 1)
        return torch.cat([drawn, torch.randn(len(drawn), count, generator=generator, device="cpu").to(drawn)], 1)


def key_frames(task: Task) -> list[int]:
    """All frames of a short series. Of a long one they are spread unevenly, so that no rhythm hides between them."""
    seen = [index for index, count in enumerate(task.frames) if count]
    if len(seen) <= KEY_FRAMES:
        return list(range(len(task.frames)))
    edges = np.linspace(0, len(seen), KEY_FRAMES + 1).astype(int).tolist()
    return [seen[low + int(k * GOLDEN % 1 * (high - low))] for k, (low, high) in enumerate(pairwise(edges))]


def some_frames(task: Task, frames: Sequence[int]) -> Task:
    """The series of these frames alone."""
    if len(frames) == len(task.frames):
        return task
    assert isinstance(task.operator, Projector)
    views = _views_of(task, frames)
    data, weights = task.data[:, :, views], None if task.weights is None else task.weights[:, :, views]
    counts = tuple(task.frames[index] for index in frames)
    return replace(task, data=data, weights=weights, operator=task.operator._take_views(views), frames=counts)


def follow(
    solved: Solution, keys: list[int], task: Task, times: np.ndarray, signal: np.ndarray | None
) -> tuple[LongSolution, Corrector]:
    """All frames of the `task`, whose `keys` are `solved`.

    Each frame starts from the one before it, so all stretches between two keys are walked at once.
    """
    state, space = solved.state, solved.state.space
    flows, corrector = solved.task.motion.flows(space, state.blocks)[0], Corrector(task)
    corrector.follow_cut_ends(space.deformation(flows[None]))
    task = corrector.task = replace(corrector.task, pde=solved.task.pde)
    fit = _Fit(solved, keys, task, flows)
    rank, seen = len(fit.fields), [index for index, count in enumerate(task.frames) if count]
    curves = flows.new_zeros(len(task.frames), rank)
    spreads = torch.eye(rank).to(flows).repeat(len(curves), 1, 1)
    after = {frame: later for frame, later in pairwise(seen) if later not in keys}
    frames, starts = keys, fit.curves
    while frames:
        curves[frames], spreads[frames] = fit.frames(frames, starts)
        before = [frame for frame in frames if frame in after]
        frames, starts = [after[frame] for frame in before], curves[before]
    curves = LowRank.about(curves[seen], seen, times, signal, flows).guesses.T
    assert isinstance(solved.task.motion, LowRank)
    motion = Followed(solved.task.motion, (1 + curves @ fit.curves.T) / len(keys), spreads, fit.fields)
    task = replace(task, motion=motion)
    problem, blocks = task.problem(solved.layout), fit.blocks(seen) | {"own": torch.zeros_like(curves[None])}
    views = problem.model(problem.model.unknowns.join(blocks), quickly=True)
    state = replace(state, blocks=blocks, noise=fit.under_noise(task, problem.misfit, views).noise, simulated={})
    return LongSolution(
        task, solved.layouts, state, solved.weights, solved.statuses, solved.histories, solved
    ), corrector


def _views_of(task: Task, frames: Sequence[int]) -> list[int]:
    spans = task.spans
    return [view for index in frames for view in range(spans[index].start, spans[index].stop)]


class _Fit:
    """Finds frames' shares of the keys' principal `fields`. The keys' own `curves` say what shares to expect."""

    def __init__(self, solved: Solution, keys: list[int], task: Task, flows: Tensor) -> None:
        self.solved, self.task, self.problem, self.mean = solved, task, solved.problem()[0], flows.mean(0)
        self.curves, self.fields = principal_parts(flows - self.mean, solved.state.blocks["curves"].shape[1])
        self.pixels = pixels_moved(self.fields, solved.state.space, self.problem.model.template)
        self.key_views = np.array(_views_of(task, keys))

    def frames(self, frames: list[int], curves: Tensor) -> tuple[Tensor, Tensor]:
        """Their likeliest shares (frames, rank), from these, and the roots (frames, rank, rank) of the covariances."""
        task, keys = some_frames(self.task, frames), self.problem.model
        level, blocks, space = task.fitted(), self.blocks(frames), keys.space
        terms = [replace(t, shape=blocks[t.name].shape[1:]) if isinstance(t, Scatter) else t for t in keys.terms]
        operators = [level.frame(index).operator for index in range(len(frames))]
        model = Model(space, Separate(len(frames)), keys.template, keys.pde, operators, terms, keys.plain)
        along = space.split(self.fields[None, :, None].expand(-1, -1, len(frames), -1))
        sizes = [count * level.data[0, 0, 0].numel() for count in task.frames]
        for _ in range(MOST_STEPS):
            flows = space.split((self.mean + curves @ self.fields)[None])
            views, jacobian = model.linearize(model.unknowns.join(blocks | flows))
            residual, comparison = self.under_noise(task, level.misfit(), views).linearize(views)
            columns = jacobian().then(comparison).apply(model.unknowns.join(along))[0]
            grams = torch.stack([rows @ rows.T for rows in torch.cat([residual, columns]).split(sizes, 1)])
            del jacobian  # it may hold a gigabyte
            grams = grams.cpu().double()
            covariances = torch.linalg.inv(grams[:, 1:, 1:] + torch.eye(len(self.fields), device="cpu"))
            steps = (covariances @ (grams[:, 1:, :1] + curves.cpu()[..., None]))[..., 0].to(curves)
            curves = curves - steps
            if (steps * self.pixels).norm(dim=1).max() < SETTLED:
                break
        return curves, torch.linalg.cholesky(covariances).to(curves)

    def blocks(self, frames: Sequence[int]) -> dict[str, Tensor]:
        """The keys' unknowns, in which each view of these frames has the scatter of the nearest key's."""
        blocks = dict(self.solved.state.blocks)
        if Scatter.name in blocks:
            nearest = np.abs(np.subtract.outer(_views_of(self.task, frames), self.key_views)).argmin(1)
            blocks[Scatter.name] = Scatter.of_views(blocks[Scatter.name], nearest.tolist())
        return blocks

    def under_noise(self, task: Task, misfit: Misfit, views: Tensor) -> Misfit:
        """The keys' noise, for the `misfit` of other frames whose prediction is `views`."""
        known, noise, residual = self.solved.state.noise, task.first_noise(automatic=True), misfit.unwhitened(views)
        assert known is not None and noise is not None
        levels = known.variances.levels * (misfit.unit / self.problem.misfit.unit).square().view(-1, 1)
        noise = replace(noise, variances=replace(known.variances, levels=levels))
        return misfit.under(noise.on_level(task.detector(misfit, residual), residual))
