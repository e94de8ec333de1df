"""The deformed template and its Jacobian by the Triton kernels. PyTorch's matrix products do the separable parts."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation import Continuity, Grid, Transport
from lddmm_torch.deformation.continuity import DEGREE, particle_masses, subdivision_matrices
from lddmm_torch.deformation.flow import course_on, half_step_times, time_weights
from lddmm_torch.deformation.fused import triton_kernels
from lddmm_torch.deformation.interpolation import upsampling_matrix
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.transport import DEGREES, coefficients_of
from lddmm_torch.deformation.warp import pixel_places
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.paths import affine_directions, affine_matrices, transform
from lddmm_torch.optim.linear import Linear
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import column

Matrices = Sequence[Tensor | None]


def triton_kind(space: FlowSpace, pde: PDE, template: Tensor) -> str | None:
    """If `TritonWarp` can take this model: the interpolation of transport, or "continuity"."""
    if space.layout.smooth or type(template) is not Tensor or template.shape[2:] != space.layout.image.shape:
        return None
    if type(pde) is Transport:
        return pde.interpolation
    return "continuity" if type(pde) is Continuity and pde.subdivisions else None


class TritonWarp:
    """`pde` on `template` (B, C, *shape). Between its two halves, stacks (B, S, ...) are flat, (B S, ...)."""

    def __init__(self, space: FlowSpace, pde: PDE, template: Tensor) -> None:
        self.kernels, self.shape, template = triton_kernels(), template.shape[2:], template.detach()
        self.paths, particles = _Paths(space, pde.pushes_forward), space.layout.particles
        self.upsampling = [upsampling_matrix(*sizes, 3, template) for sizes in zip(self.shape, particles, strict=True)]
        self.masses, count = None, 1
        if isinstance(pde, Transport):
            self.coefficients = coefficients_of(template, pde.interpolation).contiguous()
            self.degree = DEGREES[pde.interpolation]
        else:
            assert isinstance(pde, Continuity) and pde.subdivisions
            count = pde.subdivisions
            self.masses = particle_masses(template.flatten(0, 1), count).unflatten(0, template.shape[:2])
            finer = zip(subdivision_matrices(self.shape, count, template), self.upsampling, strict=True)
            self.upsampling = [b if a is None else a if b is None else a @ b for a, b in finer]
        self.fine = [size * count for size in self.shape]
        self.places = pixel_places(self.shape, self.fine, template)

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        shifts, path_jacobian = self.paths.linearize(x.detach())
        points = apply_per_axis(self.upsampling, shifts).flatten(2) + self.places
        image, imaging = self._transport(points) if self.masses is None else self._continuity(self.masses, points)

        def jacobian() -> Linear:
            paths, down = path_jacobian(), _transposed(self.upsampling)

            def apply(steps: Tensor) -> Tensor:
                moves = apply_per_axis(self.upsampling, paths.apply(steps)).flatten(2)
                return imaging.apply(moves).view(*steps.shape[:2], *image.shape[1:])

            def transpose(images: Tensor) -> Tensor:
                pulls = imaging.transpose(images.flatten(0, 1)).unflatten(2, self.fine)
                return paths.transpose(apply_per_axis(down, pulls))

            return Linear(apply, transpose)

        return image, jacobian

    def _transport(self, points: Tensor) -> tuple[Tensor, Linear]:
        values, slopes = self.kernels.read_with_slopes(self.coefficients, points, self.degree)
        return values.unflatten(2, self.shape), Linear(
            lambda moves: self.kernels.multiply(slopes, moves),
            lambda images: self.kernels.multiply(slopes.transpose(1, 2), images.flatten(2)),
        )

    def _continuity(self, masses: Tensor, points: Tensor) -> tuple[Tensor, Linear]:
        return self.kernels.spread(masses, points, self.shape, DEGREE), Linear(
            lambda moves: self.kernels.spread(masses, points, self.shape, DEGREE, moves),
            lambda images: self.kernels.pull_spline(images, points, masses, DEGREE),
        )


class _Paths:
    """From the unknowns to the particles' shifts (B, d, *particles). Points are in pixels, from the image's middle."""

    def __init__(self, space: FlowSpace, forward: bool) -> None:
        layout, like, ndim = space.layout, space.scale, space.ndim
        self.space, self.forward, self.kernels, sign = space, forward, triton_kernels(), 1 if forward else -1
        extent = layout.velocity.in_pixels_of(layout.image).extent
        self.course = course_on(Grid(layout.cells, tuple(-side / 2 for side in extent), extent), layout.steps, sign)
        times = half_step_times(layout.steps, *((0.0, 1.0) if forward else (1.0, 0.0))) if layout.nodes > 1 else (0.0,)
        self.modes = [time_weights(times, layout.nodes, like) @ space.basis.time, None, *space.basis.space]
        self.factors = space.mode_factors / column(layout.image.spacing, like).view(-1, *[1] * ndim)
        middle = column([(size - 1) / 2 for size in layout.image.shape], like)
        self.starts = pixel_places(layout.image.shape, layout.particles, like) - middle
        self.directions = affine_directions(space, sign, np.array(layout.image.spacing))

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        """Going forward the affine map comes before the flow, and going backward after it."""
        space, kernels, course, particles = self.space, self.kernels, self.course, self.space.layout.particles
        blocks, starts = space.split(x), self.starts.expand(len(x), -1, -1)
        fields = self._fields(blocks["velocity"])
        maps = affine_matrices(blocks["affine"], self.directions) if space.affine else None
        first = transform(maps[:, 0], starts) if maps is not None and self.forward else starts
        last, trail = kernels.trace(fields, first, course)
        after = None if maps is None or self.forward else maps[:, 0]
        ends = last if after is None else transform(after, last)

        @cache
        def jacobian() -> Linear:
            by_generator = linear = None
            if maps is not None:
                by_generator = transform(maps[:, 1:].flatten(1, 2), starts if self.forward else last)
                by_generator = by_generator.view(len(x), len(self.directions), -1)
            if after is not None:
                linear = after[:, None, :, :-1]

            def apply(stacks: Tensor) -> Tensor:
                steps, shifts = space.split(stacks), None
                if by_generator is not None and self.forward:
                    shifts = torch.bmm(steps["affine"].flatten(2), by_generator).view(-1, *self.starts.shape)
                moves = kernels.push_flow(fields, first, course, self._fields(steps["velocity"].flatten(0, 1)), shifts)
                if by_generator is not None and linear is not None:
                    turned = (linear @ moves.unflatten(0, stacks.shape[:2])).flatten(2)
                    moves = turned.baddbmm_(steps["affine"].flatten(2), by_generator)
                return moves.view(-1, space.ndim, *particles)

            def transpose(pulls: Tensor) -> Tensor:
                pulls = pulls.reshape(len(x), -1, *self.starts.shape)
                on_last = pulls if linear is None else linear.mT @ pulls
                by_fields, on_first = kernels.pull_flow(fields, first, course, on_last.flatten(0, 1), trail)
                by_modes = (apply_per_axis(_transposed(self.modes), by_fields) * self.factors).reshape(
                    *pulls.shape[:2], -1
                )
                if by_generator is None:
                    return by_modes
                on_mapped = (on_first if self.forward else pulls).reshape(*pulls.shape[:2], -1)
                return torch.cat([by_modes, torch.bmm(on_mapped, by_generator.mT)], 2)

            return Linear(apply, transpose)

        return (ends - starts).unflatten(2, particles), jacobian

    def _fields(self, coefficients: Tensor) -> Tensor:
        return apply_per_axis(self.modes, coefficients * self.factors)


def _transposed(matrices: Matrices) -> Matrices:
    return [None if matrix is None else matrix.T for matrix in matrices]
