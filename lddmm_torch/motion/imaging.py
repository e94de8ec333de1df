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
from lddmm_torch.deformation.transport import DEGREES, coefficients_of, read_plainly
from lddmm_torch.optim.linear import Function, pull_back
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import chunks, column, join

# From positions (B, d, *shape) to the images (B, C, *shape), and a function that builds their Jacobian on stacks.
Imaging = Callable[[Tensor], tuple[Tensor, Callable[[], Function]]]


def fast_imaging(pde: PDE, template: Tensor) -> Imaging | None:
    """The fast linearisation of `pde` on `template` (B, C, *shape), if there is one."""
    if type(pde) is Transport:
        coefficients = coefficients_of(template, pde.interpolation)
        return partial(_transport, partial(read_plainly, DEGREES[pde.interpolation], coefficients))
    if type(pde) is Continuity and pde.subdivisions:
        return _Particles(template, pde.subdivisions).linearize
    return None


def _transport(read: Function, positions: Tensor) -> tuple[Tensor, Callable[[], Function]]:
    """A pixel depends on its own position alone, so one backward pass for each channel gives all the slopes."""
    points, shape = positions.flatten(2), positions.shape[2:]
    parts = list(chunks(points.shape[-1], points.device))
    values, slopes = [], []
    for part in parts:
        with torch.enable_grad():
            some = points[..., part].detach().requires_grad_()
            channels = read(some)
        values.append(channels.detach())
        if len(parts) > 1:  # the graphs of all parts together would be large, so these slopes cannot wait
            slopes.append(pointwise_slopes(channels, some))

    def jacobian() -> Function:
        slope = join(slopes or [pointwise_slopes(channels, some)]).unflatten(-1, shape)[:, None]
        return lambda shifts: (slope * shifts[:, :, None]).sum(3)

    return join(values).unflatten(-1, shape), jacobian


def pointwise_slopes(values: Tensor, points: Tensor) -> Tensor:
    """(B, K, d, N), for `values` (B, K, N) that each depend on their own point of (B, d, N)."""
    count = values.shape[1]
    seeds = (column([row == other for other in range(count)], values).expand_as(values) for row in range(count))
    return torch.stack([pull_back([values], [points], [seed])[0] for seed in seeds], 1)


class _Particles:
    """The particles of all items in one row, which deposit on canvases that lie side by side.

    A particle's share of a cell is a product of one weight for each axis, and autograd gives their slopes.
    """

    def __init__(self, template: Tensor, subdivisions: int) -> None:
        self.items, self.channels, self.shape = len(template), template.shape[1], template.shape[2:]
        masses = particle_masses(template.transpose(0, 1).flatten(0, 1), subdivisions).view(self.channels, -1)
        self.carriers = masses.any(0).nonzero()[:, 0]  # the empty background is most of an image
        self.masses = masses[:, self.carriers]
        self.matrices = subdivision_matrices(self.shape, subdivisions, template)
        self.offsets = self.carriers // (masses.shape[1] // self.items) * blank_canvas(0, self.shape, masses).shape[1]

    def linearize(self, positions: Tensor) -> tuple[Tensor, Callable[[], Function]]:
        points, canvas, stored = self._at_particles(positions[:, None])[0], self._canvas(1), []
        for part in chunks(len(self.carriers), points.device):
            with torch.enable_grad():
                some = points[:, part].detach().requires_grad_()
                cells, offsets = locate(some, self.shape)
                weights = spread(offsets)
                slopes = [torch.autograd.grad(total, some, retain_graph=True)[0] for total in weights.sum((1, 2))]
            cells, shares, factors = cells + self.offsets[part], self.masses[:, None, part], []
            for weight, slope in zip(weights.detach().unbind(1), torch.stack(slopes).unbind(1), strict=True):
                factors.append((shares[:, :, None], weight, slope))
                shares = (shares[:, :, None] * weight).flatten(1, 2)
            canvas = deposit(canvas, cells, shares)
            stored.append((cells, factors))

        def apply(shifts: Tensor) -> Tensor:
            change = self._canvas(shifts.shape[1])
            moves = self._at_particles(shifts).split([cells.shape[1] for cells, _ in stored], -1)
            for (cells, factors), move in zip(stored, moves, strict=True):
                terms = zip(factors, move[:, :, None, None, None].unbind(1), strict=True)
                total, *others = [share * (slope * along) for (share, _, slope), along in terms]
                for term, (_, weight, _) in zip(others, factors[1:], strict=True):
                    total = term.addcmul(total.flatten(2, 3)[..., None, :], weight)
                change = deposit(change, cells, total.flatten(2, 3).flatten(0, 1))
            return self._images(change)

        return self._images(canvas)[:, 0], lambda: apply

    def _at_particles(self, fields: Tensor) -> Tensor:
        """From (B, S, d, *shape) to (S, d, particles)."""
        flat = apply_per_axis(self.matrices, fields).movedim(0, 2).flatten(2)
        return flat.gather(-1, self.carriers.expand(*flat.shape[:-1], -1))

    def _canvas(self, depth: int) -> Tensor:
        return blank_canvas(depth * self.channels * self.items, self.shape, self.masses).view(depth * self.channels, -1)

    def _images(self, canvas: Tensor) -> Tensor:
        """(B, S, C, *shape)."""
        images = crop(canvas.view(len(canvas) * self.items, -1), self.shape)
        return images.unflatten(0, (-1, self.channels, self.items)).movedim(2, 0)
