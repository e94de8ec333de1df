"""The time that other optimisers need to reach our objective values, on the same levels and with the same scaling."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.objective.penalty import Smoothness
from lddmm_torch.objective.problem import Problem
from lddmm_torch.reconstruction.affine_start import start_of
from lddmm_torch.reconstruction.discretization import plan_levels
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.task import Task

CASES = {"hands": 100.0, "brain": 30.0, "walnut": 30.0}  # with weights near their best
SLACK = 1.002  # our own tolerance
PATIENCE = 15  # multiples of our time, after which a rival is stopped
REPEATS = 3


@dataclass(frozen=True)
class Stage:
    """One level and weight of our solve, and the objective that it reached there."""

    level: int
    weight: float
    value: float


class _Done(Exception):
    pass


Optimizer = Callable[[list[Tensor]], torch.optim.Optimizer]
Rival = tuple[Optimizer, float]  # with the `balance` of its scaling


@torch.no_grad()
def _scaling(problem: Problem, x: Tensor, weight: float, balance: float) -> Tensor:
    """Our Jacobi preconditioner, in which the data term's estimated diagonal counts with the factor `balance`."""
    if not balance:
        return torch.ones_like(x)
    return (1 + balance * problem.data_diagonal(problem.evaluate(x, Smoothness(weight))) / weight).rsqrt()


def _descend(problem: Problem, x: Tensor, stage: Stage, rival: Rival, deadline: float) -> tuple[Tensor, float]:
    """The best point and value, once the stage's value is reached, progress has ended or time is up."""
    optimizer, balance = rival
    scale = _scaling(problem, x, stage.weight, balance)
    y = (x / scale).requires_grad_()
    method, best, stale = optimizer([y]), (x, math.inf), 0

    def closure() -> Tensor:
        nonlocal best, stale
        x = y * scale
        value = (problem.residual(x).square().sum() + stage.weight * x.square().sum()) / 2
        stale = 0 if value.item() < best[1] * (1 - 1e-5) else stale + 1
        if value.item() < best[1]:
            best = x.detach().clone(), value.item()
        if best[1] <= SLACK * stage.value or stale > 50 or time.perf_counter() > deadline:
            raise _Done
        y.grad = torch.autograd.grad(value, y)[0]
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
    for level, layout in enumerate(layouts):
        problem = task.level(layout, guess)
        x = problem.unknowns.pack(guess.velocity, guess.affine)
        for stage in (stage for stage in stages if stage.level == level):
            x, value = _descend(problem, x, stage, rival, deadline)
        guess = problem.unknowns.deformation(x)
    return value


@torch.no_grad()
def _gauss_newton(task: Task, weight: float) -> list[Stage]:
    layouts = plan_levels(lt.Discretization(), task.grid, True)
    history = Multilevel(task, layouts, lt.GaussNewton(), weight, None).run(None).history
    return list({(s.level, s.weight): Stage(s.level, s.weight, s.objective) for s in history}.values())


def _timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = run()
    return time.perf_counter() - start, outcome


def _rivals(quick: bool) -> dict[str, dict[str, Rival]]:
    """The settings to try for each method, the likeliest first."""
    lbfgs = partial(
        torch.optim.LBFGS, max_iter=10**6, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    )
    histories = [(30, 0.1), (10, 0.1), (100, 0.1), (30, 0.01)][: 1 if quick else None]
    rates = [
        (0.01, 0.1),
        (0.03, 0.1),
        (0.1, 1),
    ][: 1 if quick else None]
    return {
        "L-BFGS": {f"history {n}": (partial(lbfgs, history_size=n), 0) for n in (30, 100)[: 1 if quick else None]},
        "Adam": {f"rate {lr}": (partial(torch.optim.Adam, lr=lr), 0) for lr in (3e-3, 1e-3)[: 1 if quick else None]},
        "L-BFGS with our preconditioner": {
            f"history {n}, Jacobi {b}": (partial(lbfgs, history_size=n), b) for n, b in histories
        },
        "Adam with our preconditioner": {
            f"rate {lr}, Jacobi {b}": (partial(torch.optim.Adam, lr=lr), b) for lr, b in rates
        },
    }


def compare_solvers(quick: bool) -> list[dict[str, Any]]:
    """One row for each case and method, with its best setting. A rival that does not arrive has a lower bound."""
    rows = []
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # its imports are not part of its time
    for name, weight in list(CASES.items())[: 1 if quick else None]:
        case = datasets.load_case(name, size=32 if quick else None)
        template, data = torch.from_numpy(case.template)[None], torch.from_numpy(case.sinogram)[None]
        projector = lt.Projector(case.geometry, case.template.shape, case.pixel_size)
        grid = lt.Grid.of_image(case.template.shape)
        task = Task(template, data, None, projector, grid, lt.Transport(), lt.NCC(), lt.Regularizer(), affine=True)
        ours, stages = min(
            (_timed(partial(_gauss_newton, task, weight)) for _ in range(REPEATS)), key=lambda run: run[0]
        )
        goal = stages[-1].value
        plain, plain_stages = _timed(partial(_gauss_newton, replace(task, plain=True), weight))
        runs = {"default": (ours, goal, ""), "Gauss–Newton by plain autodiff": (plain, plain_stages[-1].value, "")}
        schedules = {"one weight a level": list({s.level: s for s in stages}.values()), "our weights": stages}
        for method, settings in _rivals(quick).items():
            tried, limit = [], PATIENCE * ours
            for setting, rival in settings.items():
                for label, schedule in schedules.items():
                    seconds, value = _timed(partial(_first_order, task, schedule, rival, limit))
                    tried.append((max(value, SLACK * goal), seconds, value, f"{setting}, {label}"))
                    limit = seconds if value <= SLACK * goal else limit
            runs[method] = min(tried)[1:]
        for method, (seconds, value, setting) in runs.items():
            figures = {"seconds": seconds, "time_ratio": seconds / ours, "objective_ratio": value / goal}
            rows.append({"case": name, "method": method, "best_setting": setting, **figures})
    return rows
