"""Samples of the Laplace approximation: a Gaussian at the solution, with covariance σ² (JᵀJ + weight R'')⁻¹."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.linear import Linear
from lddmm_torch.objective.motion import Motion
from lddmm_torch.objective.problem import STACK_PIXELS
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.unexplained import unexplained_variance
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import from_host

BLOCK, MAX_BLOCKS = 32, 16
EXHAUSTED = 0.3  # a mean eigenvalue of JᵀJ / weight below which the prior decides
LINEARIZED_PIXELS = 2**18  # larger images are linearised on a coarser grid
FULL_BLUR_SIDE = 128  # in a smaller image the error bars are a smaller part of a pixel, and so is the blur


def sample_deformations(solution: Solution, samples: int, seed: int) -> Deformation:
    """A batch of `samples` deformations, for the solution of one item."""
    with solver_mode(solution.point.device):
        return solution.problem().model.motion.deformation(_sample_points(solution, samples, seed))


def image_deviation(solution: Solution, samples: int, seed: int) -> Tensor:
    """The image's expected error (C, *shape): its spread under those deformations, and what the residual shows."""
    with solver_mode(solution.point.device):
        model = solution.problem().model
        mean, squares = torch.zeros_like(model.template), torch.zeros_like(model.template)
        for count, x in enumerate(_sample_points(solution, samples, seed).split(1), 1):
            change = model.quickly_warped(x).sub_(mean)
            mean.add_(change, alpha=1 / count)
            squares.addcmul_(change, change, value=1 - 1 / count)
        return (squares[0] / (samples - 1) + unexplained_variance(solution)).sqrt()


def _sample_points(solution: Solution, samples: int, seed: int) -> Tensor:
    if not isinstance(samples, int) or samples < 2:
        raise ValueError(f"samples must be a whole number of at least 2, not {samples!r}.")
    fit, weight, jacobian = solution.fit(), solution.stages[0].weight, smoothed_jacobian(solution)
    point = fit.iterate.problem.model.parts(solution.point)[0]
    generator = torch.Generator("cpu").manual_seed(seed)
    white = torch.randn(BLOCK * math.ceil(samples / BLOCK), point.shape[1], generator=generator, device="cpu")
    narrowed, freedoms = zip(*(narrow(jacobian, weight, b.to(point)) for b in white.split(BLOCK)), strict=True)
    return point + math.sqrt(fit.noise_variance(0, freedoms[0]) / weight) * torch.cat(narrowed)[:samples]


def smoothed_jacobian(solution: Solution) -> Linear:
    """J of the deformation alone, for a template blurred by up to a pixel.

    Detail at the scale of a pixel, such as the stairs on an edge, would seem to pin down a slide along that edge.
    But its slopes hold only for a fraction of a pixel, which is less than the error bar.
    """
    task, layout = replace(solution.task, source=False, mapped=False, terms=()), solution.layout
    shape = layout.image.shape
    while task.coarsens and math.prod(shape) > LINEARIZED_PIXELS:
        shape = tuple(max(min(size, 4), math.ceil(size / 2)) for size in shape)
    if shape == task.grid.shape:
        index = [torch.arange(size, device=task.template.device) for size in shape]
        reach = 1 + min(1, max(shape) / FULL_BLUR_SIDE) ** 2
        tents = [(reach - (i[:, None] - i).abs()).clamp(min=0).to(task.template) for i in index]
        task = replace(task, template=apply_per_axis([tent / tent.sum(1, True) for tent in tents], task.template))
    layout = replace(layout, image=layout.image.with_shape(shape))
    point = solution.point[:, : Motion(layout, task.regularizer, task.affine, solution.point).size]
    iterate = replace(solution, task=task, layouts=[layout], point=point).iterate()
    whole, stack = iterate.jacobian(), max(1, STACK_PIXELS // iterate.problem.model.template.numel())
    return Linear(
        lambda steps: torch.cat([whole.apply(some[None])[0] for some in steps.split(stack)]),
        lambda residuals: torch.cat([whole.transpose(some[None])[0] for some in residuals.split(stack)]),
    )


def narrow(jacobian: Linear, weight: float, white: Tensor) -> tuple[Tensor, float]:
    """(I + JᵀJ / weight)^(-1/2) on the rows of `white`, by block Lanczos, and the freedoms that it finds."""
    limit = min(MAX_BLOCKS * len(white), white.shape[1])
    basis, images, block = white[:0], [], white
    while True:
        block = block[: limit - len(basis)]
        for _ in range(2):  # once is not enough in single precision
            block = torch.linalg.qr((block - block @ basis.T @ basis).T.cpu())[0].T.to(basis)  # MPS has no QR
        basis = torch.cat([basis, block])
        images.append(jacobian.apply(block))
        if len(basis) == limit or (len(images) > 2 and images[-1].square().sum(1).mean() < EXHAUSTED * weight):
            break
        block = jacobian.transpose(images[-1])
    projected = torch.cat(images).cpu().numpy().astype(np.float64)  # nor double precision, which the squares need
    gains, vectors = (from_host(part, basis) for part in np.linalg.eigh(projected @ projected.T / weight))
    gains = gains.clamp(min=0)
    narrowed = (white @ basis.T @ vectors * (1 + gains).rsqrt()) @ vectors.T @ basis
    return narrowed, float((gains / (1 + gains)).sum())
