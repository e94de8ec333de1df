"""Fits a scanner's response to the predicted line integrals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.physics.response import SCATTER_MODES, Response, panel_basis, respond

ITERATIONS = 6
FIRST_SCATTER = 0.5  # the fit starts from this share of each view's least intensity
# The prior's deviation for the logarithm of the scatter, by degree. It settles what thin parts of a view leave open.
SCATTER_SPREAD = (2.0, 0.6, 0.3, 0.15, 0.08)
BINS_PER_MEASUREMENT = 10  # against the prior, since the errors of neighbouring bins are alike
SHARED = 2  # a view's unknowns are the scale and the hardening, which all views share, then its exposure and scatter


@dataclass(frozen=True, eq=False)
class Views:
    """Measured views (..., views, *bins) with their `weights`, and their prediction, whose largest value is 1.

    `root` is the square root of each bin's weight in a fit.
    """

    data: Tensor
    weights: Tensor
    prediction: Tensor
    root: Tensor

    def __getitem__(self, item: int) -> "Views":
        return Views(self.data[item], self.weights[item], self.prediction[item], self.root[item])


@dataclass(frozen=True, eq=False)
class Fit:
    """data ≈ response(scale · prediction + couch) with the named `parts` of the response, and the weighted residual."""

    parts: tuple[str, ...]
    response: Response
    scale: Tensor
    residual: Tensor


def fit_response(parts: tuple[str, ...], views: Views, couch: Tensor | float = 0.0) -> Fit:
    """Least squares by Levenberg–Marquardt steps."""
    data, scatters = views.data, "scatter" in parts
    basis = panel_basis(data.shape[1:], data).flatten(0, 1) if scatters else data.new_zeros(data[0].numel(), 0)
    modes = SCATTER_MODES if scatters else []
    free = data.new_tensor([True, "hardening" in parts, "exposure" in parts, *(True for _ in modes)])
    prior = data.new_tensor([0, 0, 0, *(BINS_PER_MEASUREMENT / SCATTER_SPREAD[sum(mode)] ** 2 for mode in modes)])
    start, weighted = data.new_zeros(len(data), len(free)), views.root * views.prediction
    start[:, 0] = (views.root * (data - couch) * weighted).sum() / weighted.square().sum()
    start[:, 3:4] = math.log(FIRST_SCATTER) - data.flatten(1).amax(1, True)

    def linearize(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The response acts on each ray alone, so the backward pass of a sum gives all of its slopes."""
        with torch.enable_grad():
            fields = torch.stack([*x[:, :3].T[..., None].expand(-1, -1, len(basis)), x[:, 3:] @ basis.T])
            scale, hardening, exposure, scatter = fields.requires_grad_().view(4, *data.shape)
            model = respond(scale * views.prediction + couch, hardening, exposure, scatter if scatters else None)
            residual = views.root * (model - data)
            slopes = torch.autograd.grad(residual.sum(), fields)[0].movedim(0, -1)
        return x, residual.detach(), torch.cat([slopes[..., :3], slopes[..., 3:] * basis], -1) * free

    state, damping = linearize(start), data.new_tensor(1e-4)
    for _ in range(ITERATIONS if parts else 0):
        x, residual, jacobian = state
        stiffness = prior * residual.square().mean()
        normal = jacobian.mT @ jacobian + stiffness.diag()
        diagonal = normal.diagonal(dim1=1, dim2=2)
        normal = normal + torch.diag_embed(damping * diagonal + (diagonal == 0))
        step = _solve_shared(normal, (residual.flatten(1)[:, None] @ jacobian)[:, 0] + stiffness * (x - start))
        step[:, 3:] /= (step[:, 3:] @ basis.T).abs().amax(1, True).clamp(min=1)  # at most a factor e on the scatter
        trial = linearize(x - step)
        new, old = (left.square().sum() + (stiffness * (at - start).square()).sum() for at, left, _ in (trial, state))
        state = tuple(torch.where(new < old, *pair) for pair in zip(trial, state, strict=True))  # type: ignore[assignment]
        damping = torch.where(new < old, damping / 10, damping * 10 + 1e-2)
    x, residual, _ = state
    return Fit(parts, Response(x[0, 1], x[:, 2], x[:, 3:] if scatters else None), x[0, 0], residual)


def _solve_shared(normal: Tensor, gradient: Tensor) -> Tensor:
    """Solve the views' systems (views, P, P) together, by eliminating the unknowns that each view has for itself."""
    rows = torch.cat([normal[..., :SHARED], gradient[..., None]], -1)
    own = torch.linalg.solve_ex(normal[:, SHARED:, SHARED:], rows[:, SHARED:])[0]
    reduced = (rows[:, :SHARED] - normal[:, :SHARED, SHARED:] @ own).sum(0)
    common = torch.linalg.solve_ex(reduced[:, :-1], reduced[:, -1])[0]
    return torch.cat([common.expand(len(own), -1), own[..., -1] - own[..., :-1] @ common], 1)
