"""Samples of the Laplace approximation: a Gaussian at the solution, with covariance σ² (JᵀJ + weight R'')⁻¹."""

import math

import torch
from torch import Tensor

from lddmm_torch._tensors import without_autocast
from lddmm_torch.deformation import Deformation
from lddmm_torch.objective.linear import Linear
from lddmm_torch.objective.problem import Iterate
from lddmm_torch.reconstruction.evidence import noise_variance
from lddmm_torch.reconstruction.solution import Solution

BLOCK = 16
MAX_RANK = 640
STACK_PIXELS = 2**20  # the most pixels in one stack of products
BASIS_ENTRIES = 2**28


def sample_deformations(solution: Solution, samples: int, seed: int) -> Deformation:
    """A batch of `samples` deformations."""
    if not isinstance(samples, int) or samples < 2:
        raise ValueError(f"samples must be a whole number of at least 2, not {samples!r}.")
    with torch.inference_mode(False), torch.no_grad(), without_autocast(solution.point.device):
        problem = solution.problem()
        iterate, size = problem.evaluate(solution.point, solution.penalty), problem.unknowns.size
        generator = torch.Generator("cpu").manual_seed(seed)
        draws = torch.randn(samples + BLOCK, size, generator=generator, device="cpu").to(solution.point)
        stack = max(1, STACK_PIXELS // solution.task.template.numel())
        directions, gains = informed_directions(iterate, draws[samples:], stack)
        # The unknowns' prior is white, and the data narrow it along these directions alone.
        white = draws[:samples]
        narrowed = white + (white @ directions.T * ((1 + gains).rsqrt() - 1)) @ directions
        variance = noise_variance(problem, iterate, float((gains / (1 + gains)).sum()))
        spread = math.sqrt(variance / solution.penalty.weight)
        return problem.unknowns.deformation(solution.point[:size] + spread * narrowed)


def image_deviation(solution: Solution, samples: int, seed: int) -> Tensor:
    """The standard deviation (C, *shape) of the template under those deformations, warped one at a time."""
    deformations, template = sample_deformations(solution, samples, seed), solution.task.template
    mean, squares = torch.zeros_like(template), torch.zeros_like(template)
    for count in range(1, samples + 1):
        image = deformations[count - 1].warp_image(template, pde=solution.task.pde)
        change = image - mean
        mean = mean + change / count
        squares = squares + change * (image - mean)
    return (squares / (samples - 1)).sqrt()


def informed_directions(iterate: Iterate, start: Tensor, stack: int) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors (rank, size) and eigenvalues of JᵀJ / weight, by block Lanczos from `start`.

    It stops once a whole block finds directions that the prior decides more than the data do. A direction that it
    misses keeps the prior's variance, which errs on the wide side.
    """
    size, weight = start.shape[1], iterate.penalty.weight
    jacobian = _of_deformation(iterate, size)
    limit = min(MAX_RANK, size, len(iterate.residual) + len(start), max(BASIS_ENTRIES // size, len(start)))
    basis, images, block = start[:0], iterate.residual.new_zeros(0, len(iterate.residual)), start
    while len(basis) < limit:
        block = block[: limit - len(basis)]
        for _ in range(2):  # once is not enough in single precision
            block = torch.linalg.qr((block - block @ basis.T @ basis).T)[0].T
        image = torch.cat([jacobian.apply(some) for some in block.split(stack)])
        basis, images = torch.cat([basis, block]), torch.cat([images, image])
        if len(basis) > 2 * len(start) and float(image.square().sum(1).mean()) < 0.3 * weight:
            break
        block = torch.cat([jacobian.transpose(some) for some in image.split(stack)])
    gains, vectors = torch.linalg.eigh(images.double() @ images.double().T / weight)
    return vectors.T.to(basis) @ basis, gains.clamp(min=0).to(basis)


def _of_deformation(iterate: Iterate, size: int) -> Linear:
    """J with the source, if there is one, held fixed."""
    rest = len(iterate.point) - size
    return Linear(lambda x: torch.nn.functional.pad(x, (0, rest)), lambda x: x[:, :size]).then(iterate.jacobian())
