"""A velocity field in space and time, and the paths of particles that it carries."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from lddmm_torch.deformation import fused
from lddmm_torch.deformation.grid import Grid
from lddmm_torch.deformation.interpolation import velocity_reader
from lddmm_torch.deformation.velocity import STEPS, read_on
from lddmm_torch.kernels.choice import trial_values
from lddmm_torch.kernels.course import Course
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import at_least_single, broadcast, column, constant


@constant
def time_weights(times: tuple[float, ...], nodes: int, like: Tensor) -> Tensor:
    """The matrix (len(times), nodes) that interpolates linearly between equally spaced nodes on [0, 1]."""
    rows = [[max(0, 1 - abs(min(max(t, 0), 1) * (nodes - 1) - node)) for node in range(nodes)] for t in times]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)


def half_step_times(steps: int, start: float, end: float) -> tuple[float, ...]:
    """The times at which `runge_kutta` needs a field. Its stage k reads the field `field_of_stage(k)`."""
    return tuple(start + (end - start) * half / (2 * steps) for half in range(2 * steps + 1))


def field_of_stage(stage: int) -> int:
    return (stage + 1) // 2


def course_on(grid: Grid, steps: int, duration: float) -> Course:
    """For points and velocities in the units of `grid`."""
    offset = tuple(-low / side - 0.5 for low, side in zip(grid.lower, grid.spacing, strict=True))
    return Course(steps, duration, tuple(1 / side for side in grid.spacing), offset)


def runge_kutta(velocity_at: Callable[[int, Tensor], Tensor], points: Tensor, steps: int, duration: float) -> Tensor:
    """Classical RK4. `velocity_at(stage, points)` is called for stage = 0 … 4 steps - 1."""
    dt = duration / steps
    for stage in range(0, 4 * steps, 4):
        k1 = velocity_at(stage, points)
        k2 = velocity_at(stage + 1, points.add(k1, alpha=dt / 2))
        k3 = velocity_at(stage + 2, points.add(k2, alpha=dt / 2))
        k4 = velocity_at(stage + 3, points.add(k3, alpha=dt))
        points = points.add((k1 + k4).add(k2 + k3, alpha=2), alpha=dt / 6)
    return points


class VelocityField(nn.Module):
    """v(t, x): multilinear between the cell centres of `grid`, constant beyond them, and linear between time nodes.

    A velocity is (..., nodes, d, *grid.shape) in image lengths; one node is a stationary field.
    Points are (..., d, N), and the leading axes of the two broadcast. With `smooth`, the values are the coefficients
    of a cubic B-spline in space, which has no kinks.
    """

    def __init__(self, grid: Grid, smooth: bool = False) -> None:
        super().__init__()
        self.grid, self.smooth = grid, smooth

    def forward(self, velocity: Tensor, points: Tensor, time: float = 0.0) -> Tensor:
        """The velocity (..., d, N) at `points` and `time`."""
        fields, points, shape = _prepare(self.grid, velocity, points, [time])
        return velocity_reader(_normalized(self.grid, points), self.grid.shape, self.smooth)(fields[:, 0]).reshape(
            shape
        )


class Flow(nn.Module):
    """Solves dx/dt = v(t, x) by `steps` classical Runge–Kutta steps, for a velocity as in `VelocityField`.

    >>> flow = Flow(Grid.of_image((4, 4)))
    >>> flow(torch.full((1, 2, 4, 4), 0.25), torch.tensor([[0.5], [0.25]]))
    tensor([[0.7500],
            [0.5000]])
    """

    def __init__(self, grid: Grid, steps: int = STEPS, smooth: bool = False) -> None:
        super().__init__()
        if steps < 1:
            raise ValueError(f"The flow needs at least one step, not {steps}.")
        self.grid, self.steps, self.smooth = grid, steps, smooth

    def forward(self, velocity: Tensor, points: Tensor, start: float = 0.0, end: float = 1.0) -> Tensor:
        """Where the particles at `points` (..., d, N) at time `start` are at time `end`, which may be earlier."""
        fields, points, shape = _prepare(self.grid, velocity, points, half_step_times(self.steps, start, end))
        plain = partial(_follow, self.grid, self.steps, end - start, self.smooth)
        multilinear = not self.smooth and min(self.grid.shape) > 1
        if multilinear and (kernels := fused.kernels_for(fields, points, flow_trial, self.grid.ndim)):
            course = course_on(self.grid, self.steps, float(end - start))
            return fused.evaluate(fused.fused_flow(kernels, course), plain, fields, points).reshape(shape)
        return plain(fields, points).reshape(shape)


def _follow(grid: Grid, steps: int, duration: float, smooth: bool, fields: Tensor, points: Tensor) -> Tensor:
    half = column([side / 2 for side in grid.extent], points)
    each = (fields / half.view(-1, *[1] * grid.ndim)).unbind(1)

    def velocity_at(stage: int, where: Tensor) -> Tensor:
        return velocity_reader(where, grid.shape, smooth)(each[min(field_of_stage(stage), len(each) - 1)])

    return runge_kutta(velocity_at, _normalized(grid, points), steps, duration) * half + column(grid.middle, points)


def flow_trial(like: Tensor, ndim: int) -> list[tuple[Tensor, Tensor]]:
    grid = Grid.of_image((3, 4, 5)[-ndim:])
    fields, points = trial_values(like, (2, 3, ndim, *grid.shape), (2, ndim, 70))
    ours = fused.fused_flow(fused.triton_kernels(), course_on(grid, 1, -0.3))
    return fused.compared(ours, partial(_follow, grid, 1, -0.3, False), fields, points)


def _normalized(grid: Grid, points: Tensor) -> Tensor:
    """In the units of `grid_sample`."""
    return (points - column(grid.middle, points)) * column([2 / side for side in grid.extent], points)


def check_velocity_shape(grid: Grid, velocity: Tensor) -> None:
    ndim = grid.ndim
    if velocity.ndim < ndim + 2 or velocity.shape[-ndim - 1 :] != (ndim, *grid.shape):
        wanted = ", ".join(map(str, (ndim, *grid.shape)))
        raise ValueError(f"The velocity must be (..., time nodes, {wanted}), not {tuple(velocity.shape)}.")


def _prepare(
    grid: Grid, velocity: Tensor, points: Tensor, times: Sequence[float]
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """The fields (B, times or 1 if stationary, d, *cells), the points (B, d, N), and the answer's shape."""
    ndim, velocity = grid.ndim, read_on(grid, velocity)
    check_velocity_shape(grid, velocity)
    if points.ndim < 2 or points.shape[-2] != ndim:
        raise ValueError(f"The points must be (..., {ndim}, N), components first, not {tuple(points.shape)}.")
    points = at_least_single(points)
    dtype = torch.promote_types(velocity.dtype, points.dtype)
    velocity, points = velocity.to(dtype), points.to(dtype)
    nodes = velocity.shape[-ndim - 2]
    batch = broadcast(velocity.shape[: -ndim - 2], points.shape[:-2])
    if nodes > 1:
        with full_precision(velocity.device):
            mixed = time_weights(tuple(times), nodes, velocity) @ velocity.flatten(-ndim - 1)
        velocity = mixed.unflatten(-1, (ndim, *grid.shape))
    own, shape, items = velocity.shape[-ndim - 2 :], (*batch, *points.shape[-2:]), math.prod(batch)
    return velocity.expand(*batch, *own).reshape(items, *own), points.expand(shape).reshape(items, *shape[-2:]), shape
