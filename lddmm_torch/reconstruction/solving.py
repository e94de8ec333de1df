"""From a checked task to its solution: the plans for its items, and the solve that follows them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from lddmm_torch.objective.distances import NCC, SSD
from lddmm_torch.objective.motion import Layout, weight_unit
from lddmm_torch.objective.source import KNEE
from lddmm_torch.optim import GaussNewton
from lddmm_torch.physics import Corrections
from lddmm_torch.physics.cut_ends import is_cone_beam
from lddmm_torch.reconstruction.automatic import AutomaticWeight
from lddmm_torch.reconstruction.cone_beam import ConeBeamWeight
from lddmm_torch.reconstruction.contrast import undo_imitations
from lddmm_torch.reconstruction.multilevel import Listener, Multilevel
from lddmm_torch.reconstruction.restraint import restrain
from lddmm_torch.reconstruction.review import review
from lddmm_torch.reconstruction.schedule import GivenWeight
from lddmm_torch.reconstruction.second_pass import pass_again
from lddmm_torch.reconstruction.solution import Start
from lddmm_torch.reconstruction.source_weight import WithSource
from lddmm_torch.reconstruction.task import Task


def solve(
    task: Task,
    layouts: list[Layout],
    solver: GaussNewton,
    weights: Sequence[float | None],
    start: Start | None = None,
    listener: Listener | None = None,
) -> Multilevel:
    """The finished solve. A weight of `None` is chosen from the data."""
    unit = weight_unit(task.regularizer)
    whitens = is_cone_beam(task.operator) and task.corrections.noise and type(task.distance) in (NCC, SSD)
    automatic = partial(ConeBeamWeight, resolved=task.pixels_across_detector) if whitens else AutomaticWeight
    plans = [
        automatic(item, solver, unit) if weight is None else GivenWeight(item, solver, unit, weight)
        for item, weight in enumerate(weights)
    ]
    solving = Multilevel(task, layouts, [WithSource(plan) for plan in plans] if task.source else plans, listener)

    def reconsider(finished: Multilevel) -> None:
        pass_again(finished, plans)
        decided = undo_imitations(finished, plans)
        review(finished, plans, [item for item in finished.at_work if item not in decided])
        if not task.source:  # which would make up for whatever is held back
            guessing = [plan.item for plan in plans if plan.suspects_guesses()]
            finished.follow({item: partial(restrain, item, solver) for item in guessing})
        finished.follow({plan.item: plan.closing_stages for plan in plans})

    solving.run(start, reconsider)
    if task.source:
        _try_without_source(solving, solver)
    return solving


def _try_without_source(solving: Multilevel, solver: GaussNewton) -> None:
    """A source can also hide a place where the deformation went astray. The solve without one then does better."""
    found, unknowns = solving.iterate, solving.iterate.problem.model.unknowns
    heights = unknowns.split(found.point)["source"].flatten(1).abs().amax(1).tolist()
    if not (suspects := [item for item in solving.at_work if heights[item] >= KNEE]):
        return

    def keep_listening(item: int, *_: object) -> bool:
        return item not in suspects or solving.report(item, solving.step(item))

    task, weights = replace(solving.allowances.task, source=False), [stage.weight for stage in solving.stages]
    task = replace(task, corrections=Corrections.only())
    plain = solve(task, solving.layouts, solver, weights, listener=keep_listening).iterate
    points = unknowns.join(plain.problem.model.unknowns.split(plain.point))
    going = set(suspects) & set(solving.at_work)
    if winners := solving.adopt(points, lambda rival, i: i in going and rival.values[i] < found.values[i]):
        solving.minimize({item: replace(solving.stages[item], solver=solver) for item in winners})
