"""Refine one image."""

import torch
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.objective.misfit import Operator, measure
from lddmm_torch.refinement.differences import gradient, gradient_adjoint
from lddmm_torch.tensors import random_signs


@torch.no_grad()
def refine(
    deformed: Tensor, template: Tensor, data: Tensor, weights: Tensor | None, operator: Operator, grid: Grid
) -> Tensor:
    """Minimize ½ ‖K u - g‖² + λ (TV(u - f) + TV(u) / 2) over u (C, *shape), with λ chosen on held-out rays."""
    deformed, data = deformed.detach(), data.detach()
    weights = torch.ones_like(data) if weights is None else weights.detach().expand_as(data)
    scales = [min(grid.spacing) / h for h in grid.spacing]
    unit = float(deformed.abs().max())

    def pull(image: Tensor, dual: Tensor) -> Tensor:
        if hasattr(operator, "adjoint"):
            return measure(operator, dual, dual.ndim - 1, adjoint=True)
        with torch.enable_grad():
            source = image.clone().requires_grad_()
            return torch.autograd.grad((measure(operator, source, grid.ndim) * dual).sum(), source)[0]

    start, probe = measure(operator, deformed, grid.ndim), torch.ones_like(deformed)
    for _ in range(8):
        probe = probe * (0.01 * unit / probe.abs().max())
        size = probe.norm()
        probe = pull(deformed, weights * (measure(operator, deformed + probe, grid.ndim) - start))
    weights = weights * size / probe.norm()
    anchors = torch.stack([gradient(deformed, scales), torch.zeros_like(gradient(deformed, scales))])
    floor = 0.0 if template.min() >= -0.1 * unit else -torch.inf

    def solve(image: Tensor, root: Tensor, weight: float, steps: int) -> Tensor:
        dual, fluxes = torch.zeros_like(data), torch.zeros_like(anchors)
        step = max(0.02 * unit / weight, 1.0)
        for _ in range(steps):
            force = pull(image, root * dual) + gradient_adjoint(fluxes[0] + fluxes[1] / 2, scales)
            following = (image - step * force).clamp(min=floor)
            ahead, image = 2 * following - image, following
            dual = (dual + 0.45 / step * root * (measure(operator, ahead, grid.ndim) - data)) / (1 + 0.45 / step)
            fluxes += (gradient(ahead, scales) - anchors) / (12 * grid.ndim * step)
            fluxes *= weight / fluxes.square().sum(1, keepdim=True).clamp(min=weight**2).sqrt()
        return image

    held = (random_signs(data, 0) > 0) & (random_signs(data, 1) > 0)
    image, trials = deformed, []
    for weight in (unit * 3e-3 * 3.0**-k for k in range(6)):
        image = solve(image, (weights * ~held).sqrt(), weight, 100)
        trials.append((float((weights * held * (measure(operator, image, grid.ndim) - data) ** 2).sum()), weight))
    return solve(deformed, weights.sqrt(), min(trials)[1], 300)
