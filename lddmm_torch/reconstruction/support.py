"""Whether the data support a deformation, judged by views that it has not seen."""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from lddmm_torch.objective.distances import NCC
from lddmm_torch.objective.motion import weight_unit
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction import held_out
from lddmm_torch.reconstruction.review import STIFF
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.separable import resize

NO_GAIN = 0.93  # a ratio of squared errors, 0.3 dB, that is within their scatter
HARM = 1.26  # the same for 1 dB
CLEAR_GAIN = 0.63  # and for 2 dB in the fit's favor
FAR = 3.0  # a `change` that must show in better predictions; if it does not, it lies where the views are blind
SAME_IMAGE = 1e-4  # an NCC distance under which the errors that are compared may be those of rounding


@dataclass(frozen=True)
class Comparison:
    """A fit against a simpler one. `error` is the ratio of their squared errors on held-out views.

    `change` is the squared difference of their images over the simpler one's error. Under 1, it can do little harm.
    """

    error: float
    change: float


_afresh: "WeakKeyDictionary[Solution, dict[str, Comparison]]" = WeakKeyDictionary()


def trust(solution: Solution) -> float:
    """For one item: the error on held-out views over that of the unchanged template, or NaN if none can be held out."""
    if not held_out.can_hold_out(solution.task):
        return math.nan
    return math.sqrt(_compared_afresh(solution)["the unchanged template"].error)


def better_supported(solution: Solution) -> str | None:
    """The name of a simpler fit that predicts clearly better, or as well while it is far from this one.

    A whole solve from fewer views can simply fail, and a refit from the solution remembers the views that it lacks.
    So the geometric mean of both decides.
    """
    if not held_out.can_hold_out(solution.task):
        return None
    rivals = {name: rival.error for name, rival in _compared_afresh(solution).items() if rival.error > NO_GAIN}
    if not rivals:
        return None
    again = _compare(solution, afresh=False)
    for name, error in rivals.items():
        mean, change = math.sqrt(error * again[name].error), again[name].change
        if (mean > HARM and change > 1) or (mean > CLEAR_GAIN and change > FAR):
            return name
    return None


def _compared_afresh(solution: Solution) -> dict[str, Comparison]:
    if solution not in _afresh:
        _afresh[solution] = _compare(solution, afresh=True)
    return _afresh[solution]


def _compare(solution: Solution, afresh: bool) -> dict[str, Comparison]:
    with solver_mode(solution.point.device):
        stage, refits = solution.stages[0], held_out.view_refits(solution, afresh)
        refits.descend({0: stage})
        error, images = refits.errors()[0], refits.images()
        whole = refits.errors(lambda iterate: torch.zeros_like(iterate.problem.misfit.data))[0]

        def against(other_error: float, other: Tensor) -> Comparison:
            distance = float(NCC()(images, other))
            change = distance * float(whole / other_error) if distance > SAME_IMAGE else 0.0
            return Comparison(float(error / other_error), change)

        template = resize(solution.task.template, images.shape[3:]).expand_as(images)
        found = {"the unchanged template": against(refits.errors(held_out.unchanged)[0], template)}
        stiff = STIFF * weight_unit(solution.task.regularizer)
        if stage.weight < stiff:
            refits.descend({0: replace(stage, weight=stiff, wary=True)})
            found["a stiff fit"] = against(refits.errors()[0], refits.images())
        return found
