"""The end points of the particles' paths, and their fast linearisation."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from lddmm_torch.deformation.affine import affine_derivative, affine_matrix
from lddmm_torch.deformation.flow import runge_kutta, stage_times, time_weights
from lddmm_torch.deformation.interpolation import upsampling_matrix, velocity_reader
from lddmm_torch.objective.linear import Function
from lddmm_torch.objective.unknowns import Unknowns
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import column


class Paths:
    """The map from the unknowns to the pixel indices (d, *shape) that a PDE needs, as `Deformation` computes it.

    Particles do not interact, so one backward pass for each component gives every end point's sensitivity to each
    of its Runge–Kutta stage velocities. J δv is then one `grid_sample` of δv at the stored stage positions,
    weighted and summed.
    """

    def __init__(self, unknowns: Unknowns, forward: bool) -> None:
        self.unknowns, self.forward = unknowns, forward
        layout, like = unknowns.layout, unknowns.scale
        times = stage_times(layout.steps, *((0.0, 1.0) if forward else (1.0, 0.0)))
        self.stage_modes = time_weights(times, layout.nodes, like) @ unknowns.basis.time
        self.half = column(layout.velocity.extent, like) / 2
        self.spacing = column(layout.image.spacing, like)
        self.middle_index = (column(layout.image.shape, like) - 1) / 2
        self.starts = layout.image.with_shape(layout.particles).centers(like) - column(layout.image.middle, like)
        sizes = zip(layout.image.shape, layout.particles, strict=True)
        self.upsampling = [upsampling_matrix(new, old, 3, like) for new, old in sizes]

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Function]]:
        """The positions at x, and a function that builds their Jacobian, for stacks (B, size) → (B, d, *shape)."""
        unknowns, sign = self.unknowns, 1 if self.forward else -1
        ndim, layout = unknowns.ndim, unknowns.layout
        fields = (self._stage_fields(x[None]) / self.half.view(-1, *[1] * ndim)).split(1)
        generator = sign * unknowns.generator(x)
        matrix = affine_matrix(generator)
        stage_points: list[Tensor] = []
        stage_velocities: list[Tensor] = []

        def velocity_at(stage: int, points: Tensor) -> Tensor:
            stage_points.append(points.detach())
            stage_velocities.append(velocity_reader(points, layout.cells, layout.smooth)(fields[stage]))
            return stage_velocities[-1]

        def flow(points: Tensor) -> Tensor:
            return runge_kutta(velocity_at, (points / self.half)[None], layout.steps, sign)[0] * self.half

        with torch.enable_grad():
            starts = self.starts.detach().requires_grad_()
            unmoved = starts if self.forward else flow(starts)
            moved = torch.addmm(matrix[:, -1:], matrix[:, :-1], unmoved)
            ends = (flow(moved) if self.forward else moved) / self.spacing
            totals = ends.sum(1).unbind()

        @cache
        def jacobian() -> Function:
            rows = [torch.autograd.grad(total, [moved, *stage_velocities], retain_graph=True) for total in totals]
            by_stage = torch.stack([torch.cat(row[1:]) for row in rows]) / self.half  # (d, stages, d, P)
            by_matrix = torch.stack([row[0] for row in rows])[:, :, None] * torch.cat(
                [unmoved.detach(), torch.ones_like(self.starts[:1])]
            )
            by_generator = (
                sign * unknowns.generator_factors.flatten() * affine_derivative(generator)
            ).T @ by_matrix.flatten(1, 2)
            by_generator = by_generator.transpose(0, 1).flatten(1)
            read = velocity_reader(torch.cat(stage_points), layout.cells, layout.smooth)
            by_stage = by_stage.permute(1, 2, 0, 3).contiguous()[:, None]  # (stages, 1, d in, d out, P)

            def apply(directions: Tensor) -> Tensor:
                velocities = read(self._stage_fields(directions)).unflatten(1, (-1, ndim, 1))
                shifts = (by_stage * velocities).sum((0, 2))
                if unknowns.affine:
                    shifts = shifts.flatten(1).addmm(directions[:, unknowns.modes : unknowns.size], by_generator)
                return apply_per_axis(self.upsampling, shifts.view(-1, ndim, *layout.particles))

            return apply

        indices = (ends.detach() + self.middle_index).view(ndim, *layout.particles)
        return apply_per_axis(self.upsampling, indices), jacobian

    def _stage_fields(self, x: Tensor) -> Tensor:
        """The velocities (stages, B d, *cells) of x (B, size) at the stage times."""
        modes = apply_per_axis(self.unknowns.basis.space, self.unknowns.coefficients(x))
        stages = self.stage_modes @ modes.transpose(0, 1).flatten(1)
        return stages.view(len(stages), -1, *self.unknowns.layout.cells)
