"""Draws from the model's posterior, in the Laplace approximation: a Gaussian at the fit with covariance H⁻¹.

A draw is the error that the solve would make on a scan that is simulated from the model. So it holds whatever the
terms and the noise can imitate, and is as wide as the prior where the views are blind.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.optim.block_cg import block_cg
from lddmm_torch.precision import solver_mode
from lddmm_torch.separable import blur
from lddmm_torch.solve.evidence import measured
from lddmm_torch.solve.key_frames import LongSolution
from lddmm_torch.solve.solution import Solution, enter
from lddmm_torch.solve.unresolved import unresolved_draws
from lddmm_torch.tensors import random_signs

BLUR = 0.8  # pixels. Finer detail of the template may be its noise or its stairs, which only seem to pin the motion
BLOCK, MOST_STEPS = 32, 40
SETTLED = 2e-3  # CG ends when two steps gain less than this for each measurement
MOST_FREEDOMS = 4096  # more measurements do not decide more
LINEARIZED_PIXELS = 2**18  # larger images, or more than eight such frames, are linearised on a coarser grid


def sample_flows(solution: Solution, samples: int, seed: int) -> Tensor:
    """The unknowns (samples, size) of the motion, for the solution of one item."""
    if not isinstance(samples, int) or samples < 2:
        raise ValueError(f"samples must be a whole number of at least 2, not {samples!r}.")
    if isinstance(solution, LongSolution):
        return solution.with_own_draws(sample_flows(solution.keys, samples, seed), seed)
    task, layout, shape = solution.task, solution.layout, solution.layout.image.shape
    while task.coarsens and math.prod(shape) * max(1, len(task.frames) / 8) > LINEARIZED_PIXELS:
        shape = tuple(max(min(size, 4), math.ceil(size / 2)) for size in shape)
    if task.frames and shape != layout.image.shape:  # every frame pays for its paths in every step
        particles = tuple(min(count, max(4, size // 2)) for count, size in zip(layout.particles, shape, strict=True))
        layout = replace(layout, particles=particles, steps=1)
    with solver_mode(task.template.device):
        task = replace(task, template=blur(task.template, [BLUR] * task.grid.ndim))
        iterate = enter(task, replace(layout, image=layout.image.with_shape(shape)), solution.state)[0]
        x, jacobian, noise = iterate.point, iterate.jacobian(), iterate.problem.misfit.noise
        generator, errors = torch.Generator("cpu").manual_seed(seed), []
        precision = iterate.penalty.precision[:, None]
        deviations = precision.rsqrt().nan_to_num(posinf=0)
        for first in range(0, samples, BLOCK):
            count = min(BLOCK, samples - first)
            truths = deviations * torch.randn(1, count, x.shape[1], generator=generator, device="cpu").to(x)
            added = random_signs(iterate.residual.expand(count, -1), seed + first)[None] * measured(iterate)
            # CG starts without what the data's diagonal decides, which single precision could not take off again.
            error = truths * (precision / iterate.simulation_metric[:, None])
            pulls = iterate.in_stacks(jacobian.transpose, iterate.in_stacks(jacobian.apply, error) + added)
            pulls += precision * (error - truths)
            negligible = [SETTLED * min(iterate.residual.shape[1], MOST_FREEDOMS)]
            error -= block_cg(iterate.hessians, pulls, iterate.simulation_metric, MOST_STEPS, negligible)[0]
            if noise is None:  # the paper's objective leaves the noise's size open, and so the residual sets it
                left = iterate.in_stacks(jacobian.apply, error) + added
                error *= iterate.residual.norm() / left.square().sum(2).mean().sqrt()
            errors.append(error[0])
        drawn = iterate.problem.model.parts(x + torch.cat(errors))[0]
        return drawn + unresolved_draws(solution, samples, generator) if solution.state.weights is None else drawn
