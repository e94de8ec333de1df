"""A velocity field in space and time, and the paths of particles that it carries."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from lddmm_torch.deformation.grid import Grid
from lddmm_torch.deformation.interpolation import velocity_reader
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import at_least_single, broadcast, column, constant


@constant
def time_weights(times: tuple[float, ...], nodes: int, like: Tensor) -> Tensor:
    """The matrix (len(times), nodes) that interpolates linearly between equally spaced nodes on [0, 1]."""
    rows = [[max(0, 1 - abs(min(max(t, 0), 1) * (nodes - 1) - node)) for node in range(nodes)] for t in times]
    return torch.tensor(rows, dtype=like.dtype, device=like.device)


def stage_times(steps: int, start: float, end: float) -> tuple[float, ...]:
    """The time of each velocity that `runge_kutta` asks for, in order."""
    return tuple(start + (end - start) * (step + part) / steps for step in range(steps) for part in (0, 0.5, 0.5, 1))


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

    A velocity is (..., nodes, d, *grid.shape) in box units; one node is a stationary field.
    Points are (..., d, N), and the leading axes of the two broadcast. With `smooth`, the values are the coefficients
    of a cubic B-spline in space, which has no kinks.
    """

    def __init__(self, grid: Grid, smooth: bool = False) -> None:
        super().__init__()
        self.grid, self.smooth = grid, smooth

    def forward(self, velocity: Tensor, points: Tensor, time: float = 0.0) -> Tensor:
        """The velocity (..., d, N) at `points` and `time`."""
        fields, normalized, shape = _prepare(self.grid, velocity, points, [time])
        return velocity_reader(normalized, self.grid.shape, self.smooth)(fields[0]).reshape(shape)


class Flow(nn.Module):
    """Solves dx/dt = v(t, x) by `steps` classical Runge–Kutta steps, for a velocity as in `VelocityField`.

    >>> flow = Flow(Grid.of_image((4, 4)))
    >>> flow(torch.full((1, 2, 4, 4), 0.25), torch.tensor([[0.5], [0.25]]))
    tensor([[0.7500],
            [0.5000]])
    """

    def __init__(self, grid: Grid, steps: int = 2, smooth: bool = False) -> None:
        super().__init__()
        if steps < 1:
            raise ValueError(f"The flow needs at least one step, not {steps}.")
        self.grid, self.steps, self.smooth = grid, steps, smooth

    def forward(self, velocity: Tensor, points: Tensor, start: float = 0.0, end: float = 1.0) -> Tensor:
        """Where the particles at `points` (..., d, N) at time `start` are at time `end`, which may be earlier."""
        fields, normalized, shape = _prepare(self.grid, velocity, points, stage_times(self.steps, start, end))
        half = column([side / 2 for side in self.grid.extent], normalized)
        stages = (fields / half.view(-1, *[1] * self.grid.ndim)).unbind(0)

        def velocity_at(stage: int, where: Tensor) -> Tensor:
            return velocity_reader(where, self.grid.shape, self.smooth)(stages[stage])

        moved = runge_kutta(velocity_at, normalized, self.steps, end - start)
        return (moved * half + column(self.grid.middle, moved)).reshape(shape)


def _prepare(
    grid: Grid, velocity: Tensor, points: Tensor, times: Sequence[float]
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """The fields (times, B, d, *cells), the points (B, d, N) in grid_sample's units, and the answer's shape."""
    ndim = grid.ndim
    if velocity.ndim < ndim + 2 or velocity.shape[-ndim - 1 :] != (ndim, *grid.shape):
        wanted = ", ".join(map(str, (ndim, *grid.shape)))
        raise ValueError(f"The velocity must be (..., time nodes, {wanted}), not {tuple(velocity.shape)}.")
    if points.ndim < 2 or points.shape[-2] != ndim:
        raise ValueError(f"The points must be (..., {ndim}, N), components first, not {tuple(points.shape)}.")
    points = at_least_single(points)
    dtype = torch.promote_types(velocity.dtype, points.dtype)
    velocity, points = velocity.to(dtype), points.to(dtype)
    nodes = velocity.shape[-ndim - 2]
    batch = broadcast(velocity.shape[: -ndim - 2], points.shape[:-2])
    with full_precision(velocity.device):
        fields = time_weights(tuple(times), nodes, velocity) @ velocity.flatten(-ndim - 1)
    fields = fields.expand(*batch, -1, -1).reshape(-1, len(times), ndim, *grid.shape).transpose(0, 1)
    normalized = (points - column(grid.middle, points)) * column([2 / side for side in grid.extent], points)
    shape = (*batch, *points.shape[-2:])
    return fields, normalized.expand(shape).reshape(math.prod(batch), *shape[-2:]), shape
