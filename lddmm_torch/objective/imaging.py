"""The deformed template as a function of the paths' end points, and its fast linearisation."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lddmm_torch.deformation import Continuity, Transport
from lddmm_torch.deformation.continuity import (
    blank_canvas,
    crop,
    deposit,
    locate,
    particle_masses,
    spread,
    subdivision_matrices,
)
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.transport import interpolant
from lddmm_torch.objective.linear import Function
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import chunks, join

# From positions (d, *shape) to the image (C, *shape) and its Jacobian, for stacks (B, d, *shape) → (B, C, *shape).
Imaging = Callable[[Tensor], tuple[Tensor, Function]]


def fast_imaging(pde: PDE, template: Tensor) -> Imaging | None:
    """The fast linearisation of `pde` on `template` (C, *shape), if there is one."""
    if type(pde) is Transport:
        return partial(_transport, interpolant(template[None], pde.interpolation))
    if type(pde) is Continuity and pde.subdivisions:
        masses = particle_masses(template, pde.subdivisions)
        carriers = masses.any(0).nonzero()[:, 0]  # the empty background is most of an image
        matrices = subdivision_matrices(template.shape[1:], pde.subdivisions, template)
        return partial(_continuity, masses[:, carriers], carriers, matrices)
    return None


def _transport(read: Function, positions: Tensor) -> tuple[Tensor, Function]:
    """A pixel depends on its own position alone, so the backward pass of a sum gives all the slopes."""
    points, shape = positions.flatten(1)[None], positions.shape[1:]
    values, slopes = [], []
    for part in chunks(points.shape[-1], points.device):
        with torch.enable_grad():
            some = points[..., part].detach().requires_grad_()
            channels = read(some)[0]
            rows = [torch.autograd.grad(total, some, retain_graph=True)[0] for total in channels.sum(1)]
        values.append(channels.detach())
        slopes.append(torch.cat(rows))
    slope = join(slopes).unflatten(-1, shape)
    return join(values).unflatten(-1, shape), lambda shifts: (slope * shifts[:, None]).sum(2)


def _continuity(
    masses: Tensor, carriers: Tensor, matrices: list[Tensor | None], positions: Tensor
) -> tuple[Tensor, Function]:
    """A particle's share of a cell is a product of one weight for each axis, and autograd gives their slopes."""
    shape = positions.shape[1:]

    def at_particles(field: Tensor) -> Tensor:
        flat = apply_per_axis(matrices, field).flatten(-len(shape))
        return flat.gather(-1, carriers.expand(*flat.shape[:-1], -1))

    points, canvas, stored = at_particles(positions), blank_canvas(len(masses), shape, masses), []
    for part in chunks(len(carriers), points.device):
        with torch.enable_grad():
            some = points[:, part].detach().requires_grad_()
            cells, offsets = locate(some, shape)
            weights = spread(offsets)
            slopes = [torch.autograd.grad(total, some, retain_graph=True)[0] for total in weights.sum((1, 2))]
        shares, factors = masses[:, None, part], []
        for weight, slope in zip(weights.detach().unbind(1), torch.stack(slopes).unbind(1), strict=True):
            factors.append((shares[:, :, None], weight, slope))
            shares = (shares[:, :, None] * weight).flatten(1, 2)
        canvas = deposit(canvas, cells, shares)
        stored.append((cells, factors))

    def apply(shifts: Tensor) -> Tensor:
        change = blank_canvas(len(shifts) * len(masses), shape, masses)
        moves = at_particles(shifts).split([cells.shape[1] for cells, _ in stored], -1)
        for (cells, factors), move in zip(stored, moves, strict=True):
            terms = zip(factors, move[:, :, None, None, None].unbind(1), strict=True)
            total, *others = [share * (slope * along) for (share, _, slope), along in terms]
            for term, (_, weight, _) in zip(others, factors[1:], strict=True):
                total = term.addcmul(total.flatten(2, 3)[..., None, :], weight)
            change = deposit(change, cells, total.flatten(2, 3).flatten(0, 1))
        return crop(change, shape).unflatten(0, (len(shifts), -1))

    return crop(canvas, shape), apply
