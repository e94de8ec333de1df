"""Draws from the model's posterior, in the Laplace approximation: a Gaussian at the fit with covariance H⁻¹.

A draw is the error that the solve would make on a scan that is simulated from the model. So it holds whatever the
terms and the noise can imitate, and is as wide as the prior where the views are blind.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch.model.problem import Iterate
from lddmm_torch.model.variances import LARGEST_CHANGE
from lddmm_torch.optim.block_cg import block_cg
from lddmm_torch.precision import solver_mode
from lddmm_torch.separable import blur
from lddmm_torch.solve.evidence import measured, updated_variances
from lddmm_torch.solve.key_frames import LongSolution
from lddmm_torch.solve.solution import Solution, enter, iterate_at

BLUR = 0.8  # pixels. Finer detail of the template may be its noise or its stairs, which only seem to pin the motion
BLOCK, MOST_STEPS = 32, 40
PILOTS = 4  # simulated scans whose finished fits set the variances once more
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
        iterate, variances = enter(task, replace(layout, image=layout.image.with_shape(shape)), solution.state)
        if variances is not None and solution.state.weights is None:
            # The solve's rounds stop early, which spares the fit the template's flaws but leaves the variances short.
            truths, errors = _simulated(iterate, PILOTS, torch.Generator("cpu").manual_seed(0))
            fits, whole = (truths - errors) * iterate.penalty.precision[:, None].sqrt(), iterate.point.new_ones(1, 1)
            variances = updated_variances(variances, iterate, fits, whole, LARGEST_CHANGE * whole, fixed_motion=False)
            iterate = iterate_at(iterate.point, iterate.problem, task, variances, None, iterate.predicted)
        generator = torch.Generator("cpu").manual_seed(seed)
        blocks = [_simulated(iterate, min(BLOCK, left), generator)[1][0] for left in range(samples, 0, -BLOCK)]
        return iterate.problem.model.parts(iterate.point + torch.cat(blocks))[0]


def _simulated(iterate: Iterate, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The true unknowns (1, count, size) of simulated scans, and by how much their finished fits fall short."""
    x, jacobian, precision = iterate.point, iterate.jacobian(), iterate.penalty.precision[:, None]
    sizes = [x.shape[1], iterate.residual.shape[1]]
    normal, noise = torch.randn(1, count, sum(sizes), generator=generator, device="cpu").to(x).split(sizes, 2)
    truths, added = precision.rsqrt().nan_to_num(posinf=0) * normal, noise * measured(iterate)
    # CG starts without what the data's diagonal decides, which single precision could not take off again.
    errors = truths * (precision / iterate.simulation_metric[:, None])
    pulls = iterate.in_stacks(jacobian.transpose, iterate.in_stacks(jacobian.apply, errors) + added)
    pulls += precision * (errors - truths)
    negligible = [SETTLED * min(iterate.residual.shape[1], MOST_FREEDOMS)]
    errors -= block_cg(iterate.hessians, pulls, iterate.simulation_metric, MOST_STEPS, negligible)[0]
    if iterate.problem.misfit.noise is None:  # the paper's objective leaves the noise's size to the residual
        left = iterate.in_stacks(jacobian.apply, errors) + added
        errors *= iterate.residual.norm() / left.square().sum(2).mean().sqrt()
    return truths, errors
