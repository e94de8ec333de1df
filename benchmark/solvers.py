"""The time that other optimisers need to reach our objective values, on the same levels and with the same scaling."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch import datasets
from benchmark.real_cases import projector_of
from benchmark.timing import in_turns, least_seconds, timed
from lddmm_torch.model.priors import Gaussian, Penalty
from lddmm_torch.model.problem import Problem
from lddmm_torch.solve.affine_start import start_of
from lddmm_torch.solve.discretization import plan_levels
from lddmm_torch.reconstruction.solving import solve
from lddmm_torch.model.task import Task

CASES = {"hands": 100.0, "brain": 30.0, "walnut": 30.0}  # with weights near their best
SLACK = 1.002  # our own tolerance
PATIENCE, QUICK_PATIENCE = 100, 30  # multiples of our time, after which a rival is stopped
# A method's best settings are timed again, in turns with ours, for so many rounds or about so many seconds.
FINALISTS, ROUNDS, ROUND_SECONDS = 3, 9, 15.0


@dataclass(frozen=True)
class Stage:
    """One level and weight of our solve, and the objective that it reached there."""

    level: int
    weight: float
    value: float


class _Done(Exception):
    pass


@dataclass(frozen=True)
class Rival:
    """An optimizer, and the `balance` of its scaling. The gradient is plain autograd's, unless `our_gradient`."""

    optimizer: Callable[[list[Tensor]], torch.optim.Optimizer]
    balance: float = 0.0
    our_gradient: bool = False


Run = Callable[[], float]  # gives the objective that it reached


def _penalty(problem: Problem, weight: float) -> Penalty:
    unknowns = problem.model.unknowns
    return Penalty(unknowns, dict.fromkeys(unknowns.shapes, Gaussian([weight], problem.model.template)))


@torch.no_grad()
def _scaling(problem: Problem, x: Tensor, weight: float, balance: float) -> Tensor:
    """Our Jacobi preconditioner, in which the data term's estimated diagonal counts with the factor `balance`."""
    if not balance:
        return torch.ones_like(x)
    return (1 + balance * problem.data_diagonal(problem.evaluate(x, _penalty(problem, weight))) / weight).rsqrt()


def _descend(problem: Problem, x: Tensor, stage: Stage, rival: Rival, deadline: float) -> tuple[Tensor, float]:
    """The best point and value, once the stage's value is reached, progress has ended or time is up."""
    scale, penalty = _scaling(problem, x, stage.weight, rival.balance), _penalty(problem, stage.weight)
    y = (x / scale).requires_grad_()
    method, best, stale = rival.optimizer([y]), (x, math.inf), 0

    def closure() -> float:
        nonlocal best, stale
        x = (y.detach() if rival.our_gradient else y) * scale
        if rival.our_gradient:
            iterate = problem.evaluate(x, penalty)
            value = iterate.values[0]
        else:
            objective = problem.residual(x).square().sum() / 2 + penalty.value(x).sum()
            value = objective.item()
        stale = 0 if value < best[1] * (1 - 1e-5) else stale + 1
        if value < best[1]:
            best = x.detach(), value
        if best[1] <= SLACK * stage.value or stale > 50 or time.perf_counter() > deadline:
            raise _Done
        y.grad = iterate.gradient * scale if rival.our_gradient else torch.autograd.grad(objective, y)[0]
        return value

    try:
        while True:
            method.step(closure)  # type: ignore[arg-type]
    except _Done:
        return best


def _first_order(task: Task, stages: list[Stage], rival: Rival, seconds: float) -> float:
    deadline, layouts = time.perf_counter() + seconds, plan_levels(lt.Discretization(), task.grid, True)
    with torch.no_grad():
        guess = start_of(task, layouts[0])
    coarser = None
    for level, layout in enumerate(layouts):
        problem = task.level(layout, guess)
        if coarser is not None:
            problem.inherit(coarser)
        coarser = problem
        x = problem.model.unknowns.join(problem.model.motion.blocks_of(guess.velocity, guess.affine))
        for stage in (stage for stage in stages if stage.level == level):
            x, value = _descend(problem, x, stage, rival, deadline)
        guess = problem.model.deformation(x)
    return value


@torch.no_grad()
def _gauss_newton(task: Task, weight: float) -> list[Stage]:
    layouts = plan_levels(lt.Discretization(), task.grid, True)
    history = solve(task, layouts, lt.GaussNewton(), [weight]).histories[0]
    return list({(s.level, s.weight): Stage(s.level, s.weight, s.objective) for s in history}.values())


def _rivals() -> dict[str, dict[str, Rival]]:
    """The settings to try for each method, the likeliest first."""

    def lbfgs(history: int) -> Callable[[list[Tensor]], torch.optim.Optimizer]:
        endless: dict[str, Any] = {"max_iter": 10**6, "tolerance_grad": 0, "tolerance_change": 0}
        return partial(torch.optim.LBFGS, history_size=history, line_search_fn="strong_wolfe", **endless)

    scaled = list(itertools.product((30, 10, 100), (0.1, 0.3, 0.03, 1.0, 0.01)))
    rates = [(0.01, 0.1), (0.03, 0.1), (0.1, 1.0)]
    return {
        "L-BFGS": {f"history {n}": Rival(lbfgs(n)) for n in (30, 100)},
        "Adam": {f"rate {lr}": Rival(partial(torch.optim.Adam, lr=lr)) for lr in (3e-3, 1e-3)},
        "L-BFGS with our preconditioner": {f"history {n}, Jacobi {b}": Rival(lbfgs(n), b) for n, b in scaled},
        "Adam with our preconditioner": {
            f"rate {lr}, Jacobi {b}": Rival(partial(torch.optim.Adam, lr=lr), b) for lr, b in rates
        },
        "L-BFGS with our preconditioner and our gradient": {
            f"history {n}, Jacobi {b}": Rival(lbfgs(n), b, our_gradient=True) for n, b in scaled
        },
    }


def _tune(runs: dict[str, Callable[[float], float]], goal: float, patience: float) -> dict[str, tuple[Run, float]]:
    """The few fastest `runs` that arrive, each a function of its time limit, or else the one that comes nearest."""
    tried, limit = [], patience
    for setting, run in runs.items():
        seconds, value = timed(partial(run, limit))
        tried.append((max(value, goal), seconds, value, setting))
        limit = min(limit, 1.5 * seconds) if value <= goal else limit
    ranked = sorted(tried)
    kept = [entry for entry in ranked[:FINALISTS] if entry[0] == goal] or ranked[:1]
    return {setting: (partial(runs[setting], patience), value) for *_, value, setting in kept}


def _compare(task: Task, weight: float, quick: bool) -> Iterator[dict[str, Any]]:
    ours, plain = partial(_gauss_newton, task, weight), partial(_gauss_newton, replace(task, plain=True), weight)
    stages = ours()
    goal, patience = stages[-1].value, (QUICK_PATIENCE if quick else PATIENCE) * least_seconds(ours, 3)
    schedules = {"one weight a level": list({s.level: s for s in stages}.values()), "our weights": stages}
    methods: dict[str, dict[str, tuple[Callable[[], object], float]]] = {
        "Gauss–Newton by plain autodiff": {"": (plain, plain()[-1].value)}
    }
    for method, settings in _rivals().items():
        runs: dict[str, Callable[[float], float]] = {
            f"{setting}, {label}": partial(_first_order, task, schedule, rival)
            for setting, rival in list(settings.items())[: 1 if quick else None]
            for label, schedule in schedules.items()
        }
        methods[method] = dict(_tune(runs, SLACK * goal, patience))
    for method, finalists in methods.items():
        turns = [run for rival, _ in finalists.values() for run in (ours, rival)]
        times = in_turns(turns, 1 if quick else ROUNDS, ROUND_SECONDS)
        seconds, setting = min(zip(times[1::2], finalists, strict=True))
        own = statistics.median(times[::2])
        figures = {"seconds": seconds, "our_seconds": own, "time_ratio": seconds / own}
        yield {"method": method, "best_setting": setting, **figures, "objective_ratio": finalists[setting][1] / goal}


def compare_solvers(quick: bool) -> list[dict[str, Any]]:
    """One row for each case and method, with its best setting. A rival that does not arrive has a lower bound."""
    rows = []
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # its imports are not part of its time
    for name, weight in list(CASES.items())[: 1 if quick else None]:
        case = datasets.load_case(name, size=32 if quick else None)
        template, data = torch.from_numpy(case.template)[None, None], torch.from_numpy(case.sinogram)[None, None]
        projector = projector_of(case)
        grid = lt.Grid.of_image(case.template.shape)
        task = Task(template, data, None, projector, grid, lt.Transport(), lt.NCC(), lt.Regularizer(), affine=True)
        rows += [{"case": name, **row} for row in _compare(task, weight, quick)]
    return rows
