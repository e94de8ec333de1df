"""Whether the data support a deformation, judged by its size and by views that it has not seen."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lddmm_torch.objective.distances import NCC
from lddmm_torch.objective.motion import weight_unit
from lddmm_torch.optim import GaussNewton
from lddmm_torch.physics import Corrections
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction import held_out
from lddmm_torch.reconstruction.balance import Balance
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.reconstruction.refined import refined_image
from lddmm_torch.reconstruction.review import STIFF, TIE
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.solving import solve
from lddmm_torch.reconstruction.unexplained import fitted_and_shown
from lddmm_torch.separable import resize

OVERSHOOT = 3.0  # a balance that no prediction excuses; right images reach 2.5 where the directions differ much
CLEARLY_BETTER = 1.58  # a ratio of squared errors on held-out views, 2 dB, that is beyond their scatter
# Shares of the template's squared error. The balance sees no fine detail, so they come out at about half their size.
HARMLESS = 0.1  # a change that costs under 1 dB even if it is all in vain
LOSS = 0.08  # about 1 dB
CLEAR_GAIN, CLEAR_LOSS = -0.3, 1.0  # beyond these, refining the default's image would not turn the verdict
SAME_IMAGE = 1e-4  # an NCC distance under which the errors that are compared may be those of rounding

_trusts: "WeakKeyDictionary[Solution, float]" = WeakKeyDictionary()


def trust(solution: Solution) -> float:
    """For one item: the error on held-out views over that of the unchanged template, or NaN if none can be held out."""
    if not held_out.can_hold_out(solution.task):
        return math.nan
    if solution not in _trusts:
        with solver_mode(solution.point.device):
            refits = held_out.view_refits(solution, afresh=True)
            refits.descend({0: solution.stages[0]})
            _trusts[solution] = math.sqrt(refits.errors()[0] / refits.errors(held_out.unchanged)[0])
    return _trusts[solution]


def objection(solution: Solution, image: Tensor, balance: Balance) -> str | None:
    """Why the data do not support one item's deformation, and the remedy.

    Held-out views miss a wrong motion along the rays of a narrow arc, but that motion upsets the balance. So the
    further the balance is over 1, the better they have to be predicted. They are predicted by refits from the solution,
    since a whole solve from fewer views can simply fail. An image that is not the default's best is also held against
    that, which is the finer test.
    """
    if balance.change <= HARMLESS:
        return None
    stage, total = solution.stages[0], balance.change + balance.left
    remedy = "add views from other directions" if stage.wary else 'use weight="auto", or a larger one'
    blind = f"much of it lies where the views are blind: {remedy}"
    if total > OVERSHOOT:
        return blind
    refits = held_out.view_refits(solution)
    refits.descend({0: stage})
    error = refits.errors()[0]
    ratio = math.sqrt(error / refits.errors(held_out.unchanged)[0])
    has_rival = not stage.wary or stage.mapped or solution.task.source
    if total * ratio > (CLEARLY_BETTER if has_rival else TIE):
        return blind if total > ratio else f"the unchanged template predicts held-out views better: {remedy}"
    if _a_stiff_fit_is_better(solution, refits, error):
        return f"a stiff fit predicts held-out views better: {remedy}"
    if has_rival and _loss_against_default(solution, image, balance) > LOSS:
        remedy = "use the refined image, from refine=True" if stage.wary else remedy
        return f"the unchanged template is nearer to the image that the defaults give: {remedy}"
    return None


def _loss_against_default(solution: Solution, image: Tensor, balance: Balance) -> float:
    """The share that `image` adds to the template's squared error, if the default's refined image is the truth.

    Held-out views cannot expose a motion that imitates what all views share, such as scatter. That solve allows for it.
    """
    layouts = held_out.cheap_layouts(plan_levels(Discretization(), solution.task.grid, coarsens=True, soft=True))
    shape = layouts[-1].image.shape
    task = replace(solution.task.coarsened(shape), corrections=Corrections(), mapped=False, source=False)
    solving = solve(task, layouts, GaussNewton(), [None])
    default, problem = solving.solution(), solving.iterate.problem
    image, template, distance = resize(image, shape), task.template, NCC()

    def loss(truth: Tensor) -> float:
        return balance.change * float((distance(image, truth) - distance(template, truth)) / distance(image, template))

    fitted = fitted_and_shown(default, problem.model)[0]
    if not CLEAR_GAIN < (rough := loss(fitted)) < CLEAR_LOSS:
        return rough
    scale = problem.misfit.intensity_scale(problem.misfit.predict(fitted))
    return loss(refined_image(default, fitted[0], scale[0])[None])


def _a_stiff_fit_is_better(solution: Solution, refits: held_out.Refits, error: float) -> bool:
    """A right shift can gain enough on the template to hide a wrong bend, if that is larger than what it leaves."""
    stage, stiff = solution.stages[0], STIFF * weight_unit(solution.task.regularizer)
    if stage.weight >= stiff or solution.task.source:  # a source would imitate the bend that it remembers
        return False
    images = refits.images()
    refits.descend({0: replace(stage, weight=stiff, wary=True)})
    stiff_error, distance = refits.errors()[0], float(NCC()(images, refits.images()))
    whole = refits.errors(lambda iterate: torch.zeros_like(iterate.problem.misfit.data))[0]
    return bool(error > CLEARLY_BETTER * stiff_error and distance > max(SAME_IMAGE, stiff_error / whole))
