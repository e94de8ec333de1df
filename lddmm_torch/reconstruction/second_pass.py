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

MOST_PASSES = 3
ESCAPED = 0.9  # a pass that lowers the objective under this share has left a local minimum, and may be in the next


def pass_again(solving: Multilevel, plans: Sequence[GivenWeight]) -> None:
    """The items that suspect a local minimum pass through the levels, for as long as that gains."""
    gaining = solving.at_work
    for _ in range(MOST_PASSES):
        before = solving.iterate.values
        _pass(solving, plans, [item for item in gaining if plans[item].suspects_trap()])
        gaining = [item for item in solving.at_work if solving.iterate.values[item] < ESCAPED * before[item]]


def _pass(solving: Multilevel, plans: Sequence[GivenWeight], suspects: list[int]) -> None:
    """Each suspect takes the new fit, if that is lower and far from a fold."""
    layouts = solving.layouts
    # A coarser velocity would lose the fit's detail.
    first = sum(layout.cells != layouts[-1].cells for layout in layouts)
    if not suspects or first == len(layouts) - 1 or solving.task.terms or solving.task.source:
        return

    def keep_listening(place: int, *_: object) -> bool:
        return solving.report(suspects[place], solving.step(suspects[place]))

    solution, found = solving.solution(), solving.iterate
    task, start = replace(solution.task, corrections=Corrections.only())[suspects], solution.state()[suspects]
    same_weights = [
        GivenWeight(place, plans[item].solver, plans[item].unit, solving.stages[item].weight)
        for place, item in enumerate(suspects)
    ]
    again = Multilevel(task, layouts, same_weights, keep_listening)
    again.run(replace(start, level=first - 1))
    points = found.point.clone()
    points[suspects] = again.iterate.point
    whole = {item for item, strain in zip(suspects, again.fit().strains, strict=True) if strain < MAX_STRAIN}
    whole &= set(solving.at_work)
    winners = solving.adopt(points, lambda rival, item: item in whole and rival.values[item] < found.values[item])
    solving.follow_plans(winners)  # the weight was chosen for the fit that stuck
