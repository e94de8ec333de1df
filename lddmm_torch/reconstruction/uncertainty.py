"""Samples of the Laplace approximation: a Gaussian at the solution, with covariance σ² (JᵀJ + weight R'')⁻¹."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.linear import Linear
from lddmm_torch.objective.problem import STACK_PIXELS, Problem
from lddmm_torch.reconstruction.evidence import noise_variance
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import without_autocast

BLOCK, MAX_BLOCKS = 32, 16
EXHAUSTED = 0.3  # a mean eigenvalue of JᵀJ / weight below which the prior decides
LINEARIZED_PIXELS = 2**18  # larger images are linearised on a coarser grid
FULL_BLUR_SIDE = 128  # in a smaller image the error bars are a smaller part of a pixel, and so is the blur


def sample_deformations(solution: Solution, samples: int, seed: int) -> Deformation:
    """A batch of `samples` deformations."""
    with _solver_mode(solution):
        problem = solution.problem()
        return problem.unknowns.deformation(_sample_points(solution, problem, samples, seed))


def image_deviation(solution: Solution, samples: int, seed: int) -> Tensor:
    """The standard deviation (C, *shape) of the template under those deformations, warped one at a time."""
    with _solver_mode(solution):
        problem = solution.problem()
        mean, squares = torch.zeros_like(problem.template), torch.zeros_like(problem.template)
        for count, x in enumerate(_sample_points(solution, problem, samples, seed), 1):
            change = problem.warped(x).sub_(mean)
            mean.add_(change, alpha=1 / count)
            squares.addcmul_(change, change, value=1 - 1 / count)
        return (squares / (samples - 1)).sqrt()


@contextmanager
def _solver_mode(solution: Solution) -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), without_autocast(solution.point.device):
        yield


def _sample_points(solution: Solution, problem: Problem, samples: int, seed: int) -> Tensor:
    if not isinstance(samples, int) or samples < 2:
        raise ValueError(f"samples must be a whole number of at least 2, not {samples!r}.")
    weight, size, jacobian = solution.penalty.weight, problem.unknowns.size, smoothed_jacobian(solution)
    generator = torch.Generator("cpu").manual_seed(seed)
    white = torch.randn(BLOCK * math.ceil(samples / BLOCK), size, generator=generator, device="cpu")
    narrowed, freedoms = zip(*(narrow(jacobian, weight, b.to(solution.point)) for b in white.split(BLOCK)), strict=True)
    variance = noise_variance(problem, problem.evaluate(solution.point, solution.penalty).residual, freedoms[0])
    return solution.point[:size] + math.sqrt(variance / weight) * torch.cat(narrowed)[:samples]


def smoothed_jacobian(solution: Solution) -> Linear:
    """J of the deformation alone, for a template blurred by up to a pixel.

    Detail at the scale of a pixel, such as the stairs on an edge, would seem to pin down a slide along that edge.
    But its slopes hold only for a fraction of a pixel, which is less than the error bar.
    """
    task, layout = replace(solution.task, pde=solution.pde, source=False), solution.layout
    shape = layout.image.shape
    while task.coarsens and math.prod(shape) > LINEARIZED_PIXELS:
        shape = tuple(max(min(size, 4), math.ceil(size / 2)) for size in shape)
    if shape == layout.image.shape:
        index = [torch.arange(size, device=task.template.device) for size in shape]
        reach = 1 + min(1, max(shape) / FULL_BLUR_SIDE) ** 2
        tents = [(reach - (i[:, None] - i).abs()).clamp(min=0).to(task.template) for i in index]
        task = replace(task, template=apply_per_axis([tent / tent.sum(1, True) for tent in tents], task.template))
    problem = task.level(replace(layout, image=layout.image.with_shape(shape)), None)
    whole = problem.evaluate(solution.point[: problem.unknowns.size], solution.penalty).jacobian()
    stack = max(1, STACK_PIXELS // problem.template.numel())
    return Linear(
        lambda steps: torch.cat([whole.apply(some) for some in steps.split(stack)]),
        lambda residuals: torch.cat([whole.transpose(some) for some in residuals.split(stack)]),
    )


def narrow(jacobian: Linear, weight: float, white: Tensor) -> tuple[Tensor, float]:
    """(I + JᵀJ / weight)^(-1/2) on the rows of `white`, by block Lanczos, and the freedoms that it finds."""
    limit = min(MAX_BLOCKS * len(white), white.shape[1])
    basis, images, block = white[:0], [], white
    while True:
        block = block[: limit - len(basis)]
        for _ in range(2):  # once is not enough in single precision
            block = torch.linalg.qr((block - block @ basis.T @ basis).T)[0].T
        basis = torch.cat([basis, block])
        images.append(jacobian.apply(block))
        if len(basis) == limit or (len(images) > 2 and images[-1].square().sum(1).mean() < EXHAUSTED * weight):
            break
        block = jacobian.transpose(images[-1])
    projected = torch.cat(images).double()
    gains, vectors = torch.linalg.eigh(projected @ projected.T / weight)
    gains, vectors = gains.clamp(min=0).to(basis), vectors.to(basis)
    narrowed = (white @ basis.T @ vectors * (1 + gains).rsqrt()) @ vectors.T @ basis
    return narrowed, float((gains / (1 + gains)).sum())
