"""Total-variation reconstruction by the primal-dual hybrid gradient method of Chambolle and Pock."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.baselines.inputs import check_positive, checked, solve_each, typical_intensity
from lddmm_torch.deformation import Grid
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import ArrayLike
from lddmm_torch.tomography import Projector

_RELAXATION = 1.8
_BALANCE = 10.0  # of the dual step to the primal one, for each unit of the dual variable's bound


def tv(
    sinogram: ArrayLike,
    projector: Projector,
    weight: float,
    *,
    nonnegative: bool = True,
    data_weights: ArrayLike | None = None,
    iterations: int = 2000,
) -> Tensor:
    """Return the image (..., *image_shape) that minimizes ‖K u - g‖² / ‖g‖² + weight · TV(u) / s.

    TV(u) is the mean of |∇u| over the image, by forward differences, with the longest side of length 1, and
    s = ‖g‖ / ‖K 1‖. So `weight` depends on neither the unit of intensity nor that of length; try 1e-6 to 1e-3.
    `data_weights` multiply the squares in all norms of sinograms. The result carries no gradient.
    """
    return template_tv(
        torch.zeros(projector.image_shape, device="cpu"),
        sinogram,
        projector,
        weight,
        nonnegative=nonnegative,
        data_weights=data_weights,
        iterations=iterations,
    )


def template_tv(
    template: ArrayLike,
    sinogram: ArrayLike,
    projector: Projector,
    weight: float,
    *,
    nonnegative: bool = True,
    data_weights: ArrayLike | None = None,
    iterations: int = 2000,
) -> Tensor:
    """As `tv`, with the penalty TV(u - template). The template must be in the units of the data."""
    options: dict[str, Any] = {"nonnegative": nonnegative, "data_weights": data_weights, "iterations": iterations}
    return piccs(template, sinogram, projector, weight, alpha=1.0, **options)


def piccs(
    template: ArrayLike,
    sinogram: ArrayLike,
    projector: Projector,
    weight: float,
    *,
    alpha: float = 0.5,
    nonnegative: bool = True,
    data_weights: ArrayLike | None = None,
    iterations: int = 2000,
) -> Tensor:
    """Prior image constrained compressed sensing: as `tv`, with the penalty α TV(u - template) + (1 - α) TV(u)."""
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must be above 0 and at most 1, not {alpha!r}.")
    check_positive("weight", weight)
    check_positive("iterations", iterations)
    data = checked(sinogram, "sinogram", projector.sinogram_shape)
    prior = checked(template, "template", projector.image_shape, data)
    solve = partial(_solve, weight=weight, nonnegative=nonnegative, iterations=iterations, alpha=alpha)
    with torch.no_grad():
        return solve_each(solve, projector, prior, data, _trust(data_weights, projector, data))


def space_time_tv(
    sinograms: ArrayLike,
    projector: Projector,
    weight: float,
    *,
    time_weight: float = 1.0,
    nonnegative: bool = True,
    data_weights: ArrayLike | None = None,
    iterations: int = 2000,
) -> Tensor:
    """As `tv`, for the frames (frames, *image_shape) of a series together, with time as one more axis of ∇u.

    `sinograms` are (frames, views, ...), and the projector's angles (views,) or (frames, views). A difference between
    successive frames counts `time_weight` times as much as one between the closest pixels; try 1 to 10.
    """
    for name, value in ("weight", weight), ("time_weight", time_weight), ("iterations", iterations):
        check_positive(name, value)
    data = checked(sinograms, "sinogram", projector.sinogram_shape)
    if data.ndim != len(projector.sinogram_shape) + 1 or projector.batch_size not in (None, len(data)):
        wanted = ", ".join(map(str, (projector.batch_size or "frames", *projector.sinogram_shape)))
        raise ValueError(f"The sinograms have shape {tuple(data.shape)}, but the projector needs ({wanted}).")
    trust = _trust(data_weights, projector, data).expand_as(data)
    empty = data.new_zeros(len(data), *projector.image_shape)
    with torch.no_grad(), full_precision(data.device):
        return _solve(projector, empty, data, trust, weight, nonnegative, iterations, time_weight)


def _trust(data_weights: ArrayLike | None, projector: Projector, data: Tensor) -> Tensor:
    if data_weights is None:
        return torch.ones_like(data)
    trust = checked(data_weights, "data_weights array", projector.sinogram_shape, data)
    if (trust < 0).any():
        raise ValueError("data_weights must not be negative: use 0 to ignore a measurement.")
    return trust


def _solve(
    projector: Projector,
    template: Tensor,
    sinogram: Tensor,
    data_weights: Tensor,
    weight: float,
    nonnegative: bool,
    iterations: int,
    time_weight: float | None = None,
    alpha: float = 1.0,
) -> Tensor:
    """Minimize ½ ‖A x - b‖² + bound Σ |D x| over x = (u - template) / s, where A and D have norms of at most 1.

    The share 1 - `alpha` of the bound is on the differences of u itself.
    """
    intensity = typical_intensity(sinogram, projector, data_weights)
    if intensity == 0:
        intensity = template.abs().max().clamp(min=torch.finfo(template.dtype).eps)
    rows = (data_weights / _squared_norm(projector, data_weights, template.shape)).sqrt()
    data = rows * (sinogram - projector(template)) / intensity
    spacing = Grid.of_image(projector.image_shape, projector.pixel_size).spacing
    if time_weight is not None:
        spacing = (min(spacing) / time_weight, *spacing)
    gradient_norm = 2 * math.hypot(*(1 / h for h in spacing))
    scales = [1 / (h * gradient_norm) for h in spacing]
    energy = float((rows * projector(torch.ones_like(template))).square().mean()) * data.numel()
    bound = weight * gradient_norm * energy / (2 * template.numel())

    # The dual variables are about as large as their bound, and x is about 1; the steps follow these sizes.
    balance = min(_BALANCE * bound, 1.0)
    primal_step, dual_step = 0.7 / balance, 0.7 * balance
    lowest = -template / intensity
    shares = [alpha, 1 - alpha][: 1 + (alpha < 1)]
    offsets = [template.new_zeros(()), _gradient(-lowest, scales)][: len(shares)]
    x, residual = torch.zeros_like(template), torch.zeros_like(data)
    fluxes = template.new_zeros(len(shares), len(scales), *lowest.shape)
    proposal = x
    for _ in range(iterations):
        proposal = x - primal_step * (projector.adjoint(rows * residual) + _gradient_adjoint(fluxes.sum(0), scales))
        if nonnegative:
            proposal = torch.maximum(proposal, lowest)
        ahead = 2 * proposal - x
        next_residual = (residual + dual_step * (rows * projector(ahead) - data)) / (1 + dual_step)
        slopes = _gradient(ahead, scales)
        for flux, share, offset in zip(fluxes, shares, offsets, strict=True):
            next_flux = flux.add(slopes + offset, alpha=share * dual_step)
            next_flux /= next_flux.square().sum(0).clamp(min=(share * bound) ** 2).sqrt() / (share * bound)
            flux.lerp_(next_flux, _RELAXATION)
        for old, new in (x, proposal), (residual, next_residual):
            old.lerp_(new, _RELAXATION)
    image = template + intensity * proposal
    return image.clamp(min=0) if nonnegative else image


def _squared_norm(projector: Projector, data_weights: Tensor, shape: torch.Size) -> Tensor:
    """Bound the largest eigenvalue of KᵀWK from above, by the Collatz–Wielandt quotient of a power iterate."""
    image = data_weights.new_ones(shape)
    for _ in range(8):
        previous = image / image.max()
        image = projector.adjoint(data_weights * projector(previous))
    return torch.where(previous > 0, image / previous, 0).max()


def _gradient(image: Tensor, scales: list[float]) -> Tensor:
    gradient = image.new_zeros(len(scales), *image.shape)
    for axis, scale in enumerate(scales):
        gradient[axis].narrow(axis, 0, image.shape[axis] - 1).add_(image.diff(dim=axis), alpha=scale)
    return gradient


def _gradient_adjoint(flux: Tensor, scales: list[float]) -> Tensor:
    image = torch.zeros_like(flux[0])
    for axis, scale in enumerate(scales):
        faces = image.shape[axis] - 1
        inner = flux[axis].narrow(axis, 0, faces)
        image.narrow(axis, 0, faces).sub_(inner, alpha=scale)
        image.narrow(axis, 1, faces).add_(inner, alpha=scale)
    return image
