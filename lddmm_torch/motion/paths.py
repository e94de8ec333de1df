"""The end points of the particles' paths, and their fast linearisation."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation.affine import linearized_affine
from lddmm_torch.deformation.flow import field_of_stage, half_step_times, runge_kutta, time_weights
from lddmm_torch.deformation.interpolation import shifted_pixels, upsample, velocity_reader
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.optim.linear import Function, pull_back
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import column, from_host, to_host


class Paths:
    """The map from the motion's unknowns to the pixel indices (B, d, *shape) that a PDE needs, as `Deformation` has it.

    Particles do not interact, so a backward pass gives the sensitivity of one component of every end point to each of
    its Runge–Kutta stage velocities. Each particle is followed d times, so that one pass serves all components.
    J δv is then one `grid_sample` of δv at the stored stage positions, weighted and summed.

    Points are in the units of `grid_sample` on the velocity's box.
    """

    def __init__(self, space: FlowSpace, forward: bool) -> None:
        self.space, self.forward, self.sign = space, forward, 1 if forward else -1
        layout, like, ndim = space.layout, space.scale, space.ndim
        halves = half_step_times(layout.steps, *((0.0, 1.0) if forward else (1.0, 0.0)))
        times = tuple(halves[field_of_stage(stage)] for stage in range(4 * layout.steps))
        self.stage_modes = time_weights(times, layout.nodes, like) @ space.basis.time
        half = np.array(layout.velocity.extent) / 2
        self.mode_factors = space.mode_factors / column(half, like).view(-1, *[1] * ndim)
        self.to_pixels = column(half / layout.image.spacing, like)
        centered = layout.image.with_shape(layout.particles).centers(like) - column(layout.image.middle, like)
        self.starts = (centered / column(half, like)).repeat(1, ndim)
        self.count = centered.shape[1]
        self.seeds = from_host(np.repeat(np.diag(half / layout.image.spacing), self.count, 1), like)
        self.directions = affine_directions(space, self.sign, half)

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Function]]:
        """The positions at x (B, size), and a function that builds their Jacobian on stacks (B, S, size)."""
        layout, ndim = self.space.layout, self.space.ndim
        blocks = self.space.split(x)
        fields = self._stage_fields(blocks["velocity"][:, None]).unbind(1)
        matrices = affine_matrices(blocks["affine"], self.directions) if "affine" in blocks else None
        stage_points: list[Tensor] = []
        stage_velocities: list[Tensor] = []

        def velocity_at(stage: int, points: Tensor) -> Tensor:
            stage_points.append(points.detach()[..., : self.count])
            stage_velocities.append(velocity_reader(points, layout.cells, layout.smooth)(fields[stage]))
            return stage_velocities[-1]

        with torch.enable_grad():
            starts = self.starts.expand(len(x), -1, -1).requires_grad_()
            unmoved = starts if self.forward else runge_kutta(velocity_at, starts, layout.steps, self.sign)
            moved = unmoved if matrices is None else transform(matrices[:, 0], unmoved)
            ends = runge_kutta(velocity_at, moved, layout.steps, self.sign) if self.forward else moved

        @cache
        def jacobian() -> Function:
            rows = pull_back([ends], [moved, *stage_velocities], [self.seeds.expand_as(ends)])
            # (B, stages, 1, d in, d out, particles)
            by_stage = torch.stack(rows[1:], 1).unflatten(-1, (ndim, -1))[:, :, None]
            read = velocity_reader(torch.stack(stage_points, 1).flatten(0, 1), layout.cells, layout.smooth)
            if matrices is not None:
                changes = transform(matrices[:, 1:].flatten(1, 2), unmoved.detach()[..., : self.count])
                pulls = rows[0].unflatten(-1, (ndim, -1))[:, None]
                by_generator = (pulls * changes.unflatten(1, (-1, ndim, 1))).sum(2).flatten(2)

            def apply(directions: Tensor) -> Tensor:
                steps = self.space.split(directions)
                velocities = read(self._stage_fields(steps["velocity"]).flatten(0, 1))
                shifts = (by_stage * velocities.view(*by_stage.shape[:2], -1, ndim, 1, self.count)).sum((1, 3))
                if matrices is not None:
                    shifts = torch.baddbmm(shifts.flatten(2), steps["affine"].flatten(2), by_generator)
                return upsample(shifts.view(*shifts.shape[:2], ndim, *layout.particles), layout.image.shape)

            return apply

        shifts = (ends.detach() - self.starts)[..., : self.count] * self.to_pixels
        return shifted_pixels(upsample(shifts.unflatten(-1, layout.particles), layout.image.shape)), jacobian

    def _stage_fields(self, coefficients: Tensor) -> Tensor:
        """The velocities (B, stages, S d, *cells) at the stage times, of the block "velocity" (B, S, ...)."""
        modes = apply_per_axis(self.space.basis.space, coefficients * self.mode_factors)
        stages = torch.bmm(self.stage_modes.expand(len(modes), -1, -1), modes.transpose(1, 2).flatten(2))
        return stages.view(*stages.shape[:2], -1, *self.space.layout.cells)


def affine_directions(space: FlowSpace, sign: int, unit: np.ndarray) -> np.ndarray:
    """The generator (k, d, d + 1) of each affine unknown times `sign`, for centered points in this `unit`."""
    moving = np.array([axis not in space.layout.still_axes for axis in range(space.ndim)])
    factors = sign * space.affine_scale * moving[:, None] * np.append(unit, 1) / unit[:, None]
    return np.eye(factors.size).reshape(-1, *factors.shape) * factors


def affine_matrices(block: Tensor, directions: np.ndarray) -> Tensor:
    """The maps of the block "affine" (B, ...), then their changes by each unknown: (B, 1 + k, d, d + 1)."""
    return from_host(linearized_affine(np.tensordot(to_host(block.flatten(1)), directions, 1), directions), block)


def transform(matrices: Tensor, points: Tensor) -> Tensor:
    """Rows [M | b] (B, rows, d + 1) on points (B, d, N)."""
    return torch.baddbmm(matrices[..., -1:], matrices[..., :-1], points)
