"""The Runge–Kutta flow of points (B, d, N) through multilinear fields along a `Course`, with J and Jᵀ."""

import triton
import triton.language as tl
from torch import Tensor

from lddmm_torch.kernels.course import Course
from lddmm_torch.kernels.gpu.lanes import (
    add_multiple,
    box,
    kernel,
    launch,
    load_vector,
    own_lanes,
    shared,
    store_vector,
    three,
)
from lddmm_torch.kernels.gpu.taps import border_taps, gather, scatter
from lddmm_torch.tensors import column


def follow(fields: Tensor, points: Tensor, course: Course) -> Tensor:
    """Where the points end."""
    ends = points.new_empty(points.shape)
    _run(_march, fields, points, course, len(points), None, None, None, ends)
    return ends


def trace(fields: Tensor, points: Tensor, course: Course) -> tuple[Tensor, Tensor]:
    """The ends, and the trail (B, steps, d, N): where each step begins."""
    ends, trail = points.new_empty(points.shape), points.new_empty(len(points), course.steps, *points.shape[1:])
    _run(_march, fields, points, course, len(points), None, None, trail, ends)
    return ends, trail


def push_flow(fields: Tensor, points: Tensor, course: Course, changes: Tensor, shifts: Tensor | None) -> Tensor:
    """J: how the ends move for `changes` (B S, ...) of the fields, and `shifts` (B S, d, N) of the points."""
    moves = points.new_empty(len(changes), *points.shape[1:])
    arrays = changes.contiguous(), None if shifts is None else shifts.contiguous(), None, moves
    _run(_march, fields, points, course, len(changes), *arrays)
    return moves


def pull_flow(
    fields: Tensor, points: Tensor, course: Course, pulls: Tensor, trail: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Jᵀ: from `pulls` (B S, d, N) on the ends to those on the fields and on the points."""
    trail = trace(fields, points, course)[1] if trail is None else trail
    by_fields, by_points = fields.new_zeros(len(pulls), *fields.shape[1:]), pulls.new_empty(pulls.shape)
    _run(_march_back, fields, trail, course, len(pulls), pulls.contiguous(), by_fields, by_points)
    return by_fields, by_points


def _run(function: object, fields: Tensor, points: Tensor, course: Course, items: int, *arrays: Tensor | None) -> None:
    _, times, ndim, *cells = fields.shape
    numbers = column((*course.scale, *course.offset, course.duration / course.steps), fields)
    inputs = *shared(fields, items), *shared(points, items), numbers
    launch(function, items, points.shape[-1], *inputs, *arrays, course.steps, times, *three(cells), ndim)


@triton.jit
def _numbers(numbers: tl.tensor, D: tl.constexpr) -> tuple:
    """The scale, the offset and the time step. They come in a tensor, since Triton rounds arguments to 32 bits."""
    scale, offset = (), ()
    for axis in tl.static_range(D):
        scale += (tl.load(numbers + axis),)
        offset += (tl.load(numbers + (D + axis)),)
    return scale, offset, tl.load(numbers + 2 * D)


@triton.jit
def _stage(step: tl.tensor, stage: tl.tensor, times: tl.tensor, dt: tl.tensor) -> tuple:
    """The stage's field, how far its velocity leads to the next stage's point, and its share of the step."""
    time = tl.minimum(2 * step + (stage + 1) // 2, times - 1)
    return time, tl.where(stage == 2, dt, dt / 2), tl.where((stage == 0) | (stage == 3), dt / 6, dt / 3)


@kernel
def _march(
    lanes: tl.tensor, count: tl.tensor, fields: tl.tensor, field_share: tl.tensor,
    points: tl.tensor, point_share: tl.tensor, numbers: tl.tensor,
    changes: tl.tensor, shifts: tl.tensor, trail: tl.tensor, results: tl.tensor,
    steps: tl.tensor, times: tl.tensor, depth: tl.tensor, height: tl.tensor, width: tl.tensor,
    D: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, place, live = own_lanes(lanes, count, BLOCK)
    sizes, strides, cells = box(depth, height, width, D)
    scale, offset, dt = _numbers(numbers, D)
    first_field = item // field_share * times
    point = load_vector(points, item // point_share, place, count, live, D)
    if shifts is None:
        tangent = ()
        for _ in tl.static_range(D):
            tangent += (tl.zeros((BLOCK,), fields.dtype.element_ty),)
    else:
        tangent = load_vector(shifts, item, place, count, live, D)
    for step in range(steps):
        if trail is not None:
            store_vector(trail, item * steps + step, place, count, live, point, D)
        start, probe, start_tangent, probe_tangent = point, point, tangent, tangent
        for stage in range(4):
            time, lead, share = _stage(step, stage, times, dt)
            taps = border_taps(probe, scale, offset, sizes, strides, D)
            velocity, change = (), ()
            for part in tl.static_range(D):
                field = fields + ((first_field + time) * D + part) * cells
                value, slopes = gather(field, taps, live, D, 1, changes is not None)
                velocity += (value,)
                if changes is not None:
                    total = gather(changes + ((item * times + time) * D + part) * cells, taps, live, D, 1, False)[0]
                    for axis in tl.static_range(D):
                        total += slopes[axis] * probe_tangent[axis]
                    change += (total,)
            probe, point = add_multiple(start, lead, velocity, D), add_multiple(point, share, velocity, D)
            if changes is not None:
                probe_tangent = add_multiple(start_tangent, lead, change, D)
                tangent = add_multiple(tangent, share, change, D)
    if changes is None:
        store_vector(results, item, place, count, live, point, D)
    else:
        store_vector(results, item, place, count, live, tangent, D)


@kernel
def _march_back(
    lanes: tl.tensor, count: tl.tensor, fields: tl.tensor, field_share: tl.tensor,
    trail: tl.tensor, trail_share: tl.tensor, numbers: tl.tensor,
    pulls: tl.tensor, by_fields: tl.tensor, by_points: tl.tensor,
    steps: tl.tensor, times: tl.tensor, depth: tl.tensor, height: tl.tensor, width: tl.tensor,
    D: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, place, live = own_lanes(lanes, count, BLOCK)
    sizes, strides, cells = box(depth, height, width, D)
    scale, offset, dt = _numbers(numbers, D)
    first_field = item // field_share * times
    pull, zeros = load_vector(pulls, item, place, count, live, D), ()
    for _ in tl.static_range(D):
        zeros += (tl.zeros((BLOCK,), fields.dtype.element_ty),)
    for done in range(steps):
        step = steps - 1 - done
        start = load_vector(trail, item // trail_share * steps + step, place, count, live, D)
        # The four stages' points pass through these as through a queue, since registers cannot be indexed.
        oldest, older, old, probe = start, start, start, start
        for stage in range(3):
            time, lead, share = _stage(step, stage, times, dt)
            taps, velocity = border_taps(probe, scale, offset, sizes, strides, D), ()
            for part in tl.static_range(D):
                velocity += (gather(fields + ((first_field + time) * D + part) * cells, taps, live, D, 1, False)[0],)
            oldest, older, old, probe = older, old, probe, add_multiple(start, lead, velocity, D)
        on_end, on_probe = pull, zeros
        for undone in range(4):
            time, lead, share = _stage(step, 3 - undone, times, dt)
            taps, on_next = border_taps(probe, scale, offset, sizes, strides, D), on_probe
            on_probe = zeros
            for part in tl.static_range(D):
                amount = share * on_end[part] + lead * on_next[part]
                scatter(by_fields + ((item * times + time) * D + part) * cells, taps, live, amount, None, D, 1)
                slopes = gather(fields + ((first_field + time) * D + part) * cells, taps, live, D, 1, True)[1]
                on_probe = add_multiple(on_probe, amount, slopes, D)
            pull = add_multiple(pull, 1, on_probe, D)
            older, old, probe = oldest, older, old
    store_vector(by_points, item, place, count, live, pull, D)
