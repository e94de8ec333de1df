"""Choosing the noise model, the intensity map and the weight by held-out views, where the model is in doubt.

The evidence trusts its model. Once the template or the scanner is imperfect it does not hold, and a deformation that
only imitates their errors shows itself by predicting other views no better.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lddmm_torch.objective.distances import NCC, SSD
from lddmm_torch.objective.noise import Gains
from lddmm_torch.reconstruction import held_out
from lddmm_torch.reconstruction.evidence import likeliest_gains
from lddmm_torch.reconstruction.fit import Fit, Schedule
from lddmm_torch.reconstruction.held_out import REFIT, can_hold_out, coverage, view_refits, widest_gap
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.schedule import GivenWeight
from lddmm_torch.reconstruction.stage import Stage
from lddmm_torch.reconstruction.task import Task
from lddmm_torch.tomography import Projector

# Errors are squared, so 1.26 is 1 dB.
COLORED = 5.0  # a ratio of two bands' gains; clipping or a detector's blur gives plain noise up to about 4
RUNG = 8.0  # between the weights that are tried; the error changes slowly with the weight
PAST_THE_BEST = 1.4  # the ladder ends where the error has risen by this much
TIE = 1.05  # held-out errors within this factor are taken for equal
OVERRULING = 1.1  # fewer views ask for a stiffer fit, so a gain under this is no reason to leave the evidence's choice
BLINDNESS = 1 / 3  # on an arc of 60°, a softer fit has to predict 1.6 dB better
STIFF, STILL = 1e5, 1e9  # weights at which only a rigid motion is left, and none
# Motion can often stand in for an intensity map, and is the likelier cause. So a map has to gain this factor, and
# to remove this share of the unchanged template's error.
MAP_MARGIN, MAP_SHARE = 1.2, 0.04
SUPPORT_MARGIN = 1.4  # what bending has to gain over a stiff fit; a refit remembers about that much of all views
# Gaps between views, in half turns. Under the first the other views pin a refit down, and over the second they do not.
GAPS = 1 / 25, 1 / 5

# One item's trials. It yields a stage, is sent that stage's held-out error over the template's, and returns its choice.
Trials = Generator[Stage, float, Stage]


def review(solving: Multilevel, plans: Sequence[GivenWeight], items: list[int]) -> None:
    """Move each of these items of a finished solve whose model is in doubt to the stage that predicts best."""
    task, fit = solving.task, solving.fit()
    corrections = task.corrections
    if not (corrections.noise or corrections.intensity) or not is_reviewed(task):
        return
    undecided = [item for item in items if plans[item].suspects_noise()]
    found = {item: likeliest_gains(fit, item, plans[item].freedoms(fit)) for item in undecided}
    colored = {item: gains for item, gains in found.items() if gains and max(gains) > COLORED * min(gains)}
    suspects = {item: () for item in items if corrections.intensity and plans[item].suspects_intensities()}
    # From few views or a narrow arc, a wrong motion can absorb all of the template's flaws, and leave a white residual.
    suspects |= {item: () for item in undecided if not plans[item].weight and _has_wide_gap(task[[item]])}
    del fit
    if not (colored or suspects):
        return
    refits = view_refits(solving.solution())
    doubted = (suspects | colored).items()
    trials = {item: _trials(solving.stages[item], gains, plans[item], task[[item]]) for item, gains in doubted}
    tried, chosen, unchanged = {item: next(own) for item, own in trials.items()}, {}, None
    while tried:
        refits.descend(tried)
        errors = refits.errors()
        unchanged = refits.errors(held_out.unchanged) if unchanged is None else unchanged
        for item in list(tried):
            try:
                tried[item] = trials[item].send(errors[item] / unchanged[item])
            except StopIteration as end:
                chosen[item] = end.value
                del tried[item]
            if solving.report(item, solving.step(item)):
                tried.pop(item, None)
                chosen.pop(item, None)
    del refits
    changed = {item: stage for item, stage in chosen.items() if stage != solving.stages[item]}
    solving.follow({item: partial(_climb_to, stage, plans[item]) for item, stage in changed.items()})


def _climb_to(chosen: Stage, plan: GivenWeight, fit: Fit) -> Schedule:
    """By the rungs that the trials took. After one leap, a stiff fit can stick far from the one that they judged."""
    weight = fit.stages[plan.item].weight
    while weight < min(chosen.weight, STIFF * plan.unit):
        yield replace(chosen, weight=weight, solver=REFIT)
        weight *= RUNG
    return (yield replace(chosen, solver=plan.solver))


def is_reviewed(task: Task) -> bool:
    return type(task.distance) in (NCC, SSD) and can_hold_out(task)


def _has_wide_gap(task: Task) -> bool:
    assert isinstance(task.operator, Projector)
    return widest_gap(task.operator) >= GAPS[1]


def map_is_better(error: float, without: float) -> bool:
    """For the held-out errors with and without an intensity map, over the unchanged template's."""
    return error * MAP_MARGIN < without and without - error > MAP_SHARE


def support_margin(task: Task) -> float:
    """What bending has to gain for one item. A narrow arc cannot vouch for the directions that it lacks."""
    assert isinstance(task.operator, Projector)
    margin = SUPPORT_MARGIN ** coverage(task.operator) ** -0.5
    return float(np.interp(widest_gap(task.operator), GAPS, (TIE, margin)))


def _best_of(errors: dict[Stage, float], white: Stage, task: Task) -> Stage:
    """Views in a narrow arc miss a wrong motion along their rays, so there a softer fit has to win by a margin."""
    assert isinstance(task.operator, Projector)
    margin = coverage(task.operator) ** -BLINDNESS
    rivals = [stage for stage, error in errors.items() if error <= margin * min(errors.values())]
    best = max(rivals, key=lambda stage: (stage.weight, -errors[stage]))
    return white if white in errors and margin * errors[white] < OVERRULING * errors[best] else best


def _trials(white: Stage, gains: Gains, plan: GivenWeight, task: Task) -> Trials:
    corrections, unit = task.corrections, plan.unit
    errors = {white: (yield white)}
    model = white
    if corrections.noise and gains:
        model = replace(model, gains=gains)
        errors[model] = yield model
    if corrections.intensity and plan.suspects_intensities() and not model.mapped:
        mapped = replace(model, mapped=True)
        if map_is_better(error := (yield mapped), min(errors.values())):
            model, errors = mapped, {mapped: error}
    evidence_holds = not (gains or model.mapped) and OVERRULING * errors[white] < 1
    if plan.weight or evidence_holds:
        return min(errors, key=errors.__getitem__)

    stage, least = model, errors[model]
    while errors[stage] < PAST_THE_BEST * least and stage.weight * RUNG < STIFF * unit:
        stage = replace(stage, weight=stage.weight * RUNG)
        errors[stage] = yield stage
        least = min(least, errors[stage])
    best = _best_of(errors, white, task)
    stiff = replace(model, weight=max(STIFF * unit, stage.weight))
    stiff_error = yield stiff
    if min(stiff_error, 1) > support_margin(task) * errors[best]:
        return best
    return stiff if stiff_error < 1 else replace(stiff, weight=STILL * unit)
