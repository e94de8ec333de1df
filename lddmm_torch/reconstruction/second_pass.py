"""A second pass through the levels, for a deformation so large that its fit may have stuck in a local minimum.

On the first pass the coarse levels stay stiff. From the finished fit they can bend as far as the finest, and their
blurred images pull on parts that lie too far from their place for the sharp ones to reach.
"""

from collections.abc import Sequence
from dataclasses import replace

from lddmm_torch.physics import Corrections
from lddmm_torch.reconstruction.automatic import MAX_STRAIN
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.schedule import GivenWeight
from lddmm_torch.reconstruction.task import Task

MOST_PASSES = 3
ESCAPED = 0.9  # a pass that lowers the objective under this share has left a local minimum, and may be in the next


def pass_again(solving: Multilevel, plans: Sequence[GivenWeight]) -> None:
    """The items that suspect a local minimum pass through the levels, for as long as that gains."""
    layouts = solving.layouts
    # A coarser velocity would lose the fit's detail.
    first = sum(layout.cells != layouts[-1].cells for layout in layouts)
    if first == len(layouts) - 1 or not can_pass_again(solving.task):
        return
    gaining = solving.at_work
    for _ in range(MOST_PASSES):
        before = solving.iterate.values
        winners = pass_from(first, solving, plans, [item for item in gaining if plans[item].suspects_trap()])
        solving.follow_plans(winners)  # the weight was chosen for the fit that stuck
        gaining = [item for item in solving.at_work if solving.iterate.values[item] < ESCAPED * before[item]]


def can_pass_again(task: Task) -> bool:
    return not (task.terms or task.source)


def pass_from(level: int | None, solving: Multilevel, plans: Sequence[GivenWeight], suspects: list[int]) -> list[int]:
    """Solve the suspects' stages again, from their fit on this `level`, or with `None` from the template.

    Each takes the new fit if that is lower and far from a fold. Tells which did.
    """
    if not suspects:
        return []

    def keep_listening(place: int, *_: object) -> bool:
        return solving.report(suspects[place], solving.step(suspects[place]))

    solution, found = solving.solution()[suspects], solving.iterate
    same_stages = [
        GivenWeight(place, plans[item].solver, plans[item].unit, stage.weight, stage)
        for place, (item, stage) in enumerate(zip(suspects, solution.stages, strict=True))
    ]
    task = replace(solution.task, corrections=Corrections.only())
    again = Multilevel(task, solving.layouts, same_stages, keep_listening)
    again.run(None if level is None else replace(solution.state(), level=level - 1))
    points = found.point.clone()
    points[suspects] = again.iterate.point
    whole = {item for item, strain in zip(suspects, again.fit().strains, strict=True) if strain < MAX_STRAIN}
    whole &= set(solving.at_work)
    return solving.adopt(points, lambda rival, item: item in whole and rival.values[item] < found.values[item])
