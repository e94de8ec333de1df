"""The template, turned and shifted until its fine detail lines up with the views'.

A change of intensity is mostly smooth along the detector. It can hide a rigid motion from a fit of the whole views,
but not from a fit of their fine detail.
"""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor
from torch.nn import functional

from lddmm_torch.refinement.measurements import Measurements

BLURS = 3.0, 0.75  # in voxels: the detail lies between a wide and a narrow Gaussian
STEPS, SETTLED, LONGEST = 20, 0.03, 1.5  # the last two are the voxels by which a step moves the image's edge
SURE = 0.8  # a motion is sure if it cuts the misfit to this share; a new structure can be mistaken for less
DAMPING = 1e-4  # holds still a motion that no view sees


def posed(template: Tensor, data: Measurements, spacing: Sequence[float]) -> tuple[Tensor, Tensor]:
    """The template (1, 1, *shape), scaled and moved by Gauss–Newton steps; and again, moved only if that is sure."""
    shape, ndim = template.shape[2:], len(spacing)
    cells = template.new_tensor([size / min(spacing) for size in spacing])
    halves = cells * template.new_tensor(shape) / 2
    generators = _generators(ndim, float(halves.max())).to(template)
    axes = [
        (torch.arange(n).to(template) + 0.5) * cell - half for n, cell, half in zip(shape, cells, halves, strict=True)
    ]
    points = torch.stack([*torch.meshgrid(axes, indexing="ij"), template.new_ones(shape)]).flatten(1)
    band = _band(data, float(2 * halves[-2:].max()))
    empty = data.error(torch.zeros_like(template))
    target = -data.filter(empty, band).flatten()

    moved, matrix, factor = template, torch.eye(ndim + 1), 1.0
    misfits = []
    for _ in range(STEPS):
        slopes = torch.stack(torch.gradient(moved[0, 0])).flatten(1) / cells[:, None]
        features = [moved, *((slopes * (each[:ndim] @ points)).sum(0).view_as(moved) for each in generators)]
        columns = torch.stack([data.filter(data.error(each) - empty, band).flatten() for each in features])
        normal = (columns @ columns.T).cpu()
        ridge = DAMPING * normal.diag().mean() * torch.eye(len(normal))
        fit = torch.linalg.solve_ex(normal + ridge, (columns @ target).cpu())[0]
        misfits.append(float((target - columns[0] * (columns[0] @ target) / columns[0].square().sum()).square().sum()))
        if not (fit.isfinite().all() and fit[0] > 0):
            break
        factor, step = float(fit[0]), (fit[1:] / fit[0]).clamp(-LONGEST, LONGEST)
        matrix = matrix.to(step) @ torch.linalg.matrix_exp((step[:, None, None] * generators.cpu()).sum(0))
        grid = (matrix[:ndim].to(template) @ points / halves[:, None]).flip(0).T.reshape(1, *shape, ndim)
        moved = functional.grid_sample(template, grid, "bicubic" if ndim == 2 else "bilinear", "border", False)
        if step.abs().max() < SETTLED:
            break
    return factor * moved, factor * (moved if misfits[-1] < SURE * misfits[0] else template)


def _generators(ndim: int, radius: float) -> Tensor:
    """The shifts and turns as homogeneous matrices, each of which moves a point at `radius` by 1."""
    planes = list(combinations(range(ndim), 2))
    generators = torch.zeros(ndim + len(planes), ndim + 1, ndim + 1)
    for axis in range(ndim):
        generators[axis, axis, ndim] = 1
    for turn, (first, second) in enumerate(planes, ndim):
        generators[turn, first, second], generators[turn, second, first] = 1 / radius, -1 / radius
    return generators


def _band(data: Measurements, width: float) -> Tensor:
    """The gains of a difference of Gaussians, on a detector that is about as wide as the image."""
    frequencies = torch.pi * data.modes / width
    wide, narrow = ((-((blur * frequencies) ** 2) / 2).exp() for blur in BLURS)
    return narrow - wide
