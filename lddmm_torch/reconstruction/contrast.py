"""Telling a change of contrast from a motion that imitates it, by solves that start from the template.

Such a motion squeezes away the parts whose intensity is wrong. What is gone no longer pulls to come back, so an
intensity map that is added to the finished fit, as in `review.py`, finds little left to explain.
"""

from collections.abc import Sequence
from dataclasses import replace

from lddmm_torch.reconstruction import held_out
from lddmm_torch.reconstruction.automatic import LEAST_WEIGHT
from lddmm_torch.reconstruction.held_out import REFIT, view_refits
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.review import RUNG, TIE, is_reviewed, map_is_better
from lddmm_torch.reconstruction.schedule import FIRST_WEIGHT, GivenWeight
from lddmm_torch.reconstruction.second_pass import can_pass_again, pass_from
from lddmm_torch.reconstruction.stage import Stage

PREDICTS_WELL = 0.2  # a motion that leaves less of the template's error on views that it never saw is taken for real


def undo_imitations(solving: Multilevel, plans: Sequence[GivenWeight]) -> list[int]:
    """Solve anew with an intensity map the items for which that predicts better than their large deformation.

    Tells which they are.
    """
    task = solving.task
    suspects = [item for item in solving.at_work if plans[item].suspects_imitation()]
    if not (suspects and task.corrections.intensity and is_reviewed(task) and can_pass_again(task)):
        return []
    chosen = _mapped_stages(solving, suspects, plans[0].unit)
    solving.minimize({item: replace(stage, solver=REFIT) for item, stage in chosen.items()})
    pass_from(None, solving, plans, list(chosen))
    going = [item for item in solving.at_work if item in chosen]
    solving.minimize({item: replace(solving.stages[item], solver=plans[item].solver) for item in going})
    return going


def _mapped_stages(solving: Multilevel, suspects: list[int], unit: float) -> dict[int, Stage]:
    """The stages of those suspects that need the map. With it, the weight falls for as long as that predicts better."""
    solution = solving.solution()[suspects]
    refits = view_refits(solution, afresh=True)
    without, unchanged = refits.errors(), refits.errors(held_out.unchanged)
    doubted = [place for place in range(len(suspects)) if without[place] > PREDICTS_WELL * unchanged[place]]
    if not doubted:
        return {}

    weight, places = FIRST_WEIGHT * unit, doubted
    stages = [replace(stage, weight=weight, mapped=True) for stage in solution.stages]
    refits = view_refits(replace(solution, stages=stages), afresh=True)
    errors = refits.errors()
    while places and (weight := weight / RUNG) > LEAST_WEIGHT * unit:
        softer = {place: replace(stages[place], weight=weight) for place in places}
        refits.descend(softer)
        tried = refits.errors()
        places = [place for place in places if not solving.report(suspects[place], solving.step(suspects[place]))]
        places = [place for place in places if TIE * tried[place] < errors[place]]
        for place in places:
            stages[place], errors[place] = softer[place], tried[place]

    errors, without = errors / unchanged, without / unchanged
    better = [place for place in doubted if errors[place] < 1 and map_is_better(errors[place], without[place])]
    return {suspects[place]: stages[place] for place in better if suspects[place] in solving.at_work}
