"""Reading B-splines at points, and spreading masses from points, which is the transpose.

Coefficients are (B, C, *shape), points (B, d, N) in pixel indices, and values and masses (B, C, N). The kernels are
compiled for each C: around a loop of unknown length, all 64 addresses of a cubic would be held in registers.
"""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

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
from lddmm_torch.kernels.gpu.taps import gather, scatter, spline_taps


def read(coefficients: Tensor, points: Tensor, degree: int) -> Tensor:
    values = points.new_empty(len(coefficients), coefficients.shape[1], points.shape[2])
    _read(coefficients, points, None, values, None, degree)
    return values


def read_with_slopes(coefficients: Tensor, points: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """The values, and their slopes (B, C, d, N)."""
    values = points.new_empty(len(coefficients), coefficients.shape[1], points.shape[2])
    slopes = points.new_empty(*values.shape[:2], *points.shape[1:])
    _read(coefficients, points, None, values, slopes, degree)
    return values, slopes


def pull_spline(coefficients: Tensor, points: Tensor, weights: Tensor, degree: int) -> Tensor:
    """The sum (B, d, N) over the channels of the slopes times `weights` (B, C, N)."""
    pulls = points.new_empty(len(coefficients), *points.shape[1:])
    _read(coefficients, points, weights, None, pulls, degree)
    return pulls


def spread(masses: Tensor, points: Tensor, shape: Sequence[int], degree: int, shifts: Tensor | None = None) -> Tensor:
    """The images (B, C, *shape); or their change, to first order, for `shifts` of the points."""
    items, channels = len(points if shifts is None else shifts), masses.shape[1]
    images = points.new_zeros(items, channels, *shape)
    arrays = images, *shared(points, items), *shared(masses, items), None if shifts is None else shifts.contiguous()
    launch(_spread, items, points.shape[2], *arrays, *three(shape), channels, len(shape), degree)
    return images


def multiply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each point's matrix (B, rows, columns, N), which may be transposed, times its vector (B S, columns, N)."""
    items, count = len(vectors), vectors.shape[2]
    products = vectors.new_empty(items, matrices.shape[1], count)
    layout = items // len(matrices), *matrices.shape[1:3], *matrices.stride()
    launch(_multiply, items, count, matrices, vectors.contiguous(), products, *layout)
    return products


def _read(
    coefficients: Tensor,
    points: Tensor,
    weights: Tensor | None,
    values: Tensor | None,
    slopes: Tensor | None,
    degree: int,
) -> None:
    items, channels, *shape = coefficients.shape
    weighing = (None, 1) if weights is None else shared(weights, items)
    arrays = *shared(coefficients, items), *shared(points, items), *weighing, values, slopes
    launch(_gather, items, points.shape[2], *arrays, *three(shape), channels, len(shape), degree)


@kernel
def _gather(
    lanes: tl.tensor, count: tl.tensor, images: tl.tensor, image_share: tl.tensor,
    points: tl.tensor, point_share: tl.tensor, weights: tl.tensor, weight_share: tl.tensor,
    values: tl.tensor, slopes: tl.tensor, depth: tl.tensor, height: tl.tensor, width: tl.tensor,
    C: tl.constexpr, D: tl.constexpr, DEGREE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, place, live = own_lanes(lanes, count, BLOCK)
    sizes, strides, cells = box(depth, height, width, D)
    point = load_vector(points, item // point_share, place, count, live, D)
    taps = spline_taps(point, sizes, strides, D, DEGREE)
    pull = ()
    for _ in tl.static_range(D):
        pull += (tl.zeros((BLOCK,), images.dtype.element_ty),)
    for channel in range(C):
        image = images + (item // image_share * C + channel) * cells
        value, slope = gather(image, taps, live, D, DEGREE, slopes is not None)
        if weights is not None:
            weight = tl.load(weights + ((item // weight_share * C + channel) * count + place), live, 0.0)
            pull = add_multiple(pull, weight, slope, D)
        else:
            tl.store(values + ((item * C + channel) * count + place), value, live)
            if slopes is not None:
                store_vector(slopes, item * C + channel, place, count, live, slope, D)
    if weights is not None:
        store_vector(slopes, item, place, count, live, pull, D)


@kernel
def _spread(
    lanes: tl.tensor, count: tl.tensor, images: tl.tensor, points: tl.tensor, point_share: tl.tensor,
    masses: tl.tensor, mass_share: tl.tensor, shifts: tl.tensor,
    depth: tl.tensor, height: tl.tensor, width: tl.tensor,
    C: tl.constexpr, D: tl.constexpr, DEGREE: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, place, live = own_lanes(lanes, count, BLOCK)
    sizes, strides, cells = box(depth, height, width, D)
    taps = spline_taps(load_vector(points, item // point_share, place, count, live, D), sizes, strides, D, DEGREE)
    if shifts is not None:
        shift = load_vector(shifts, item, place, count, live, D)
    for channel in range(C):
        mass = tl.load(masses + ((item // mass_share * C + channel) * count + place), live, 0.0)
        image = images + (item * C + channel) * cells
        if shifts is None:
            scatter(image, taps, live, mass, None, D, DEGREE)
        else:
            scatter(image, taps, live, mass, shift, D, DEGREE)


@kernel
def _multiply(
    lanes: tl.tensor, count: tl.tensor, matrices: tl.tensor, vectors: tl.tensor, products: tl.tensor,
    share: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    item_stride: tl.tensor, row_stride: tl.tensor, column_stride: tl.tensor, point_stride: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, place, live = own_lanes(lanes, count, BLOCK)
    line = matrices + (item // share * item_stride + place * point_stride)
    for row in range(rows):
        total, entry = tl.zeros((BLOCK,), vectors.dtype.element_ty), line
        for column in range(columns):
            total += tl.load(entry, live, 0.0) * tl.load(
                vectors + ((item * columns + column) * count + place), live, 0.0
            )
            entry += column_stride
        tl.store(products + ((item * rows + row) * count + place), total, live)
        line += row_stride
