"""Indirect metamorphosis (Gris, Chen and Öktem): a flow, and a change of intensity along it."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from lddmm_torch.baselines.inputs import check_positive, checked, solve_each, typical_intensity
from lddmm_torch.deformation import Flow, Grid, Transport
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.regularizers import Regularizer
from lddmm_torch.motion.warp import fast_warp
from lddmm_torch.optim import GaussNewton
from lddmm_torch.optim.linear import Linear
from lddmm_torch.separable import resize
from lddmm_torch.tensors import ArrayLike
from lddmm_torch.tomography import Projector

_PARTICLES = 48  # along the longest side, at most; the velocity's cells are as large
_PADDING = 0.15
_COARSEST = 32
_STIFFENING = 20.0  # of both weights, from one level to the next coarser
_LEAST_JACOBIAN = 0.05
_SOLVER = GaussNewton(tolerance=1e-3, max_iterations=30, cg_tolerance=0.1, max_cg_iterations=150)


def metamorphosis(
    template: ArrayLike,
    sinogram: ArrayLike,
    projector: Projector,
    weight: float,
    source_weight: float,
    *,
    solver: GaussNewton = _SOLVER,
) -> Tensor:
    """Return the image f(1) (..., *image_shape), where ∂f/∂t + v·∇f = ζ, f(0) is the template, and (v, ζ) minimize

        ½ ‖K f(1) - g‖² / ‖g‖² + weight · R(v) + ½ source_weight · mean(ζ²) / s².

    R is the default `Regularizer`, the mean is over space and time, and s = ‖g‖ / ‖K 1‖, so the weights have no units;
    try 1e-6 and 0.1. The template must be in the units of the data. `solver` runs on each level of a coarse-to-fine
    pyramid. The result carries no gradient.
    """
    check_positive("weight", weight)
    check_positive("source_weight", source_weight)
    with torch.inference_mode(False), torch.no_grad():
        data = checked(sinogram, "sinogram", projector.sinogram_shape).clone()
        start = checked(template, "template", projector.image_shape, data).clone()
        solve = partial(_solve, weight=weight, source_weight=source_weight, solver=solver)
        return solve_each(solve, projector, start, data)


def _solve(
    projector: Projector, template: Tensor, sinogram: Tensor, weight: float, source_weight: float, solver: GaussNewton
) -> Tensor:
    intensity = typical_intensity(sinogram, projector)
    if intensity == 0 or min(template.shape) < 2:
        raise ValueError("metamorphosis needs a sinogram that is not all zero, and two pixels or more along each axis.")
    ndim, longest = template.ndim, max(template.shape)
    velocity, source = template.new_zeros(2, ndim, *[2] * ndim), torch.zeros_like(template)
    for depth in range(max(0, int(math.log2(longest / _COARSEST))), -1, -1):
        coarse = projector.coarsen([max(2, math.ceil(n / 2**depth)) for n in template.shape]) if depth else projector
        level = _Level(
            coarse,
            resize(template / intensity, coarse.image_shape),
            resize(sinogram / intensity, coarse.sinogram_shape),
            weight * _STIFFENING**depth,
            source_unit=math.sqrt(weight / source_weight * math.prod(coarse.image_shape)),
        )
        solution, _ = solver.minimize(level.evaluate, level.evaluate(level.pack(velocity, source)))
        modes, source = level.split(solution.point)
        velocity = level.motion.velocity(modes)
    return intensity * solution.image


class _Level:
    """The objective on one grid, in the velocity's modes and the intensity z that each path gathers, z = ∫ ζ dt.

    A path that ends at x costs ∫ ζ² J dt, where J(t, x) is the Jacobian determinant of the map from time 1 to t.
    The cheapest ζ for a given z is proportional to 1/J and costs z² / ∫ 1/J dt, so one image stands for ζ at all times.
    """

    def __init__(self, projector: Projector, template: Tensor, data: Tensor, weight: float, source_unit: float) -> None:
        self.projector, self.data, self.data_norm = projector, data, float(data.norm())
        self.weight, self.source_unit = weight, source_unit
        grid = Grid.of_image(projector.image_shape, projector.pixel_size)
        particles = [min(n, max(2, round(_PARTICLES * side))) for n, side in zip(grid.shape, grid.extent, strict=True)]
        cells = tuple(round(n * (1 + 2 * _PADDING)) for n in particles)
        layout = Layout(grid, cells, tuple(particles), nodes=2, padding=_PADDING, steps=2)
        self.motion = FlowSpace(layout, Regularizer(), affine=False, like=template)
        self.warp = fast_warp(self.motion, Transport(), template[None, None])
        self.particles, self.flow = grid.with_shape(particles), Flow(layout.velocity, steps=1)

    def pack(self, velocity: Tensor, source: Tensor) -> Tensor:
        modes = self.motion.join(self.motion.blocks_of(velocity, velocity.new_zeros(0)))
        return torch.cat([modes, resize(source, self.projector.image_shape).flatten() / self.source_unit])

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the modes and z, of x (..., size)."""
        count = self.motion.size
        return x[..., :count], self.source_unit * x[..., count:].unflatten(-1, self.projector.image_shape)

    def evaluate(self, x: Tensor) -> "_Iterate":
        modes, source = self.split(x)
        moved, build_jacobian = self.warp.linearize(modes[None])  # type: ignore[union-attr]
        image, warp_jacobian = moved[0, 0] + source, cache(build_jacobian)

        def apply(direction: Tensor) -> Tensor:
            modes, source = self.split(direction)
            return self.projector(warp_jacobian().apply(modes[None, None])[0, 0, 0] + source) / self.data_norm

        def transpose(residual: Tensor) -> Tensor:
            pull = self.projector.adjoint(residual) / self.data_norm
            return torch.cat(
                [warp_jacobian().transpose(pull[None, None, None])[0, 0], self.source_unit * pull.flatten()]
            )

        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            prices = torch.cat([torch.ones_like(modes), self._source_price(self.split(leaf)[0]).flatten()])
            penalty = self.weight * (prices * leaf.square()).sum() / 2
        residual = (self.projector(image) - self.data) / self.data_norm
        return _Iterate(x, image, residual, Linear(apply, transpose), leaf, penalty, self.weight * prices.detach())

    def _source_price(self, modes: Tensor) -> Tensor:
        """Return 1 / ∫ 1/J dt at each pixel, by Simpson's rule."""
        velocity = self.motion.velocity(modes)
        halfway = self.flow(velocity, self.particles.centers(modes), 1.0, 0.5)
        origins = self.flow(velocity, halfway, 0.5, 0.0)
        price = 6 / (1 + 4 / self._determinant(halfway) + 1 / self._determinant(origins))
        return resize(price, self.projector.image_shape)

    def _determinant(self, points: Tensor) -> Tensor:
        field = points.unflatten(1, self.particles.shape)
        columns = torch.gradient(field, spacing=self.particles.spacing, dim=list(range(1, field.ndim)))
        return torch.linalg.det(torch.stack(columns, -1).movedim(0, -2)).clamp(min=_LEAST_JACOBIAN)


@dataclass(frozen=True, eq=False)
class _Iterate:
    """The objective at `point`. The gradient is exact; the Hessian takes the source's price as constant."""

    point: Tensor
    image: Tensor
    residual: Tensor
    jacobian: Linear  # on single vectors
    leaf: Tensor  # `point`, as the source of the penalty's graph
    penalty: Tensor
    metric: Tensor

    @cached_property
    def value(self) -> float:
        return float(self.residual.square().sum() / 2 + self.penalty.detach())

    @cached_property
    def gradient(self) -> Tensor:
        return self.jacobian.transpose(self.residual) + torch.autograd.grad(self.penalty, self.leaf)[0]

    def hessian(self, direction: Tensor) -> Tensor:
        return self.jacobian.transpose(self.jacobian.apply(direction)) + self.metric * direction
