"""Indirect metamorphosis (Gris, Chen and Öktem, arXiv:1806.01225): a flow, and a change of intensity along it."""

import math
from functools import partial

import torch
from torch import Tensor

from lddmm_torch._separable import apply_per_axis, resize
from lddmm_torch._tensors import ArrayLike
from lddmm_torch.baselines._inputs import check_positive, checked, solve_each, typical_intensity
from lddmm_torch.deformation import Flow, Grid
from lddmm_torch.deformation.interpolation import upsampling_matrix
from lddmm_torch.deformation.transport import interpolant
from lddmm_torch.objective.basis import CosineBasis
from lddmm_torch.objective.regularizers import Regularizer
from lddmm_torch.tomography import Projector

_CELLS = 48  # of the velocity and of the particles that it carries, along the longest side
_PADDING = 0.15
_COARSEST = 32
_LEAST_JACOBIAN = 0.05
_UNIT = 1e6  # L-BFGS skips updates below an absolute threshold, so the objective must not be tiny


def metamorphosis(
    template: ArrayLike,
    sinogram: ArrayLike,
    projector: Projector,
    weight: float,
    source_weight: float,
    *,
    iterations: int = 500,
) -> Tensor:
    """Return the image f(1) (..., *image_shape), where ∂f/∂t + v·∇f = ζ, f(0) is the template, and (v, ζ) minimize

        ‖K f(1) - g‖² / ‖g‖² + weight · R(v) + source_weight · mean(ζ²) / s².

    R is the default `Regularizer`, the mean is over space and time, and s = ‖g‖ / ‖K 1‖, so the weights have no units.
    The template must be in the units of the data. Each level of a coarse-to-fine pyramid takes up to `iterations`
    steps of L-BFGS. The result carries no gradient.
    """
    for name, value in ("weight", weight), ("source_weight", source_weight), ("iterations", iterations):
        check_positive(name, value)
    with torch.inference_mode(False), torch.enable_grad():
        data = checked(sinogram, "sinogram", projector.sinogram_shape).detach().clone()
        start = checked(template, "template", projector.image_shape, data).detach().clone()
        solve = partial(_solve, weight=weight, source_weight=source_weight, iterations=iterations)
        return solve_each(solve, projector, start, data)


def _cells(grid: Grid, longest: float) -> tuple[int, ...]:
    return tuple(min(n, max(2, round(longest * side))) for n, side in zip(grid.shape, grid.extent, strict=True))


class _Model:
    """The image at time 1, from unknowns whose squared norms are the two penalties.

    A path that ends at x gathers z(x) = ∫ ζ dt at the cost ∫ ζ² J dt, where J(t, x) is the Jacobian determinant of the
    map from time 1 to t. The cheapest ζ is proportional to 1/J and costs z² / ∫ 1/J dt. So one image, z / √(∫ 1/J dt),
    stands for ζ at all times.
    """

    def __init__(self, grid: Grid, like: Tensor) -> None:
        self.particles = grid.with_shape(_cells(grid, _CELLS))
        self.starts = self.particles.centers(like)
        cells = [round(n * (1 + 2 * _PADDING)) for n in self.particles.shape]
        self.flow = Flow(grid.padded(_PADDING, cells), steps=1)
        self.basis = CosineBasis(self.flow.grid, 2, like)
        spectrum = Regularizer().spectrum(self.basis.space_eigenvalues, self.basis.time_eigenvalues)
        self.deviation = (2 / spectrum).sqrt().expand(-1, grid.ndim, *cells)

    def trace(self, modes: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Return where the pixels of `shape` were at time 0, in pixel indices (d, N), and √(∫ 1/J dt) (*shape)."""
        velocity = self.basis.synthesize(self.deviation * modes)
        halfway = self.flow(velocity, self.starts, 1.0, 0.5)
        origins = self.flow(velocity, halfway, 0.5, 0.0)
        simpson = (1 + 4 / self._jacobian(halfway) + 1 / self._jacobian(origins)) / 6
        fields = torch.cat([origins.unflatten(1, self.particles.shape), simpson.sqrt()[None]])
        matrices = [upsampling_matrix(new, old, 3, modes) for new, old in zip(shape, fields.shape[1:], strict=True)]
        fields = apply_per_axis(matrices, fields)
        return self.particles.with_shape(shape).to_index(fields[:-1].flatten(1)), fields[-1]

    def _jacobian(self, points: Tensor) -> Tensor:
        field = points.unflatten(1, self.particles.shape)
        a, b, *c = torch.gradient(field, spacing=self.particles.spacing, dim=list(range(1, field.ndim)))
        determinant = (torch.linalg.cross(a, b, dim=0) * c[0]).sum(0) if c else a[0] * b[1] - a[1] * b[0]
        return determinant.clamp(min=_LEAST_JACOBIAN)


def _solve(
    projector: Projector, template: Tensor, sinogram: Tensor, weight: float, source_weight: float, iterations: int
) -> Tensor:
    intensity = typical_intensity(sinogram, projector)
    if intensity == 0 or min(template.shape) < 2:
        raise ValueError("metamorphosis needs a sinogram that is not all zero, and two pixels or more along each axis.")
    grid = Grid.of_image(projector.image_shape, projector.pixel_size)
    model = _Model(grid, template)
    modes, source = torch.zeros_like(model.deviation), torch.zeros_like(template)
    for level in range(max(0, int(math.log2(max(grid.shape) / _COARSEST))), -1, -1):
        coarse = projector.coarsen([max(2, math.ceil(n / 2**level)) for n in grid.shape]) if level else projector
        images = resize(template / intensity, coarse.image_shape), resize(source, coarse.image_shape)
        data = resize(sinogram / intensity, coarse.sinogram_shape)
        image, modes, source = _descend(model, coarse, data, *images, modes, weight, source_weight, iterations)
    return intensity * image


def _descend(
    model: _Model,
    projector: Projector,
    sinogram: Tensor,
    template: Tensor,
    source: Tensor,
    modes: Tensor,
    weight: float,
    source_weight: float,
    iterations: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the image, modes and source after L-BFGS on one level."""
    read = interpolant(template[None, None], "cubic")
    # In these units both penalties are plain sums of squares, which preconditions the descent.
    mode_unit, source_unit = (_UNIT * weight) ** -0.5, (_UNIT * source_weight / source.numel()) ** -0.5
    unknowns = [(modes / mode_unit).contiguous().requires_grad_(), (source / source_unit).requires_grad_()]

    def final_image() -> Tensor:
        origins, gain = model.trace(mode_unit * unknowns[0], projector.image_shape)
        return read(origins[None]).view_as(template) + gain * source_unit * unknowns[1]

    def objective() -> Tensor:
        optimizer.zero_grad()
        misfit = (projector(final_image()) - sinogram).square().sum() / sinogram.square().sum()
        value = _UNIT * misfit + sum(unknown.square().sum() for unknown in unknowns)
        value.backward()
        return value.detach()

    optimizer = torch.optim.LBFGS(unknowns, max_iter=iterations, history_size=30, line_search_fn="strong_wolfe")
    optimizer.step(objective)
    with torch.no_grad():
        return final_image(), mode_unit * unknowns[0], source_unit * unknowns[1]
