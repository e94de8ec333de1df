"""Whether an object moved while the views of a single solve were taken."""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.motion.shared import agreement, leading_curves
from lddmm_torch.solve.solution import Solution
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

FEWEST_VIEWS, MOST_VIEWS = 6, 40
# A motion counts if it explains this share of a view's squared residual, and so many measurements. The best of all
# curves explains about three by chance.
LEAST_SHARE, LEAST_COUNT = 0.01, 8


def has_moved(solution: Solution) -> bool:
    """Whether a motion to and fro that other views show explains a part of each view's residual.

    It is looked for along the axis of a volume, where all views see it. Views from nearly the same side also share the
    template's flaws, so only those across each other count.
    """
    task, count = solution.task, solution.task.data.shape[2]
    if not isinstance(task.operator, Projector) or task.grid.ndim != 3 or count < FEWEST_VIEWS:
        return False
    iterate = solution.iterate()
    if not iterate.problem.misfit.is_plain or iterate.problem.misfit.noise is None:  # the test needs white errors
        return False
    views = np.linspace(0, count - 1, min(count, MOST_VIEWS)).round().astype(int).tolist()
    table = task.operator.geometry._table().reshape(count, 4, 3)[views, :, ::-1]
    rays = table[:, 0] - table[:, 1] * task.operator.geometry._divergent
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    residual, jacobian, axis = iterate.residual, iterate.jacobian(), int(np.square(rays).sum(0).argmin())
    indices = torch.arange(iterate.point.shape[1], device=residual.device)
    axial = iterate.problem.model.unknowns.split(indices)["velocity"][:, axis].flatten()

    def only(view: int, values: Tensor) -> Tensor:
        chosen = torch.arange(count, device=values.device) == view
        return (values.view(task.data.shape[1], count, -1) * chosen[:, None]).view(1, 1, -1)

    pulls = torch.stack([jacobian.transpose(only(view, residual))[0, 0, axial] for view in views])
    gram, steps = agreement(pulls, iterate.penalty.precision.expand_as(iterate.point)[0, axial].reciprocal())
    across = from_host(1 - (rays @ rays.T) ** 2, gram)
    curve, cosines = leading_curves(gram * across, 1, torch.ones_like(gram[:, :1]))[:, 0], []
    for view, step in zip(views, across * curve @ steps, strict=True):
        change = jacobian.apply(torch.zeros_like(iterate.point).index_copy(1, axial, step[None])[None])
        cosines.append(torch.cosine_similarity(only(view, change), only(view, residual), 2, 1e-30))
    share = float((curve * torch.cat(cosines)[:, 0]).mean().clamp(min=0).square())
    return share > max(LEAST_SHARE, LEAST_COUNT * count / residual.shape[1])
