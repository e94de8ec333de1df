"""Multilinear and cubic B-spline reads of an array, and polynomial upsampling."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import grid_sample, pad

from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import column


def sample_linear(array: Tensor, points: Tensor, outside: str) -> Tensor:
    """Read `array` (B, C, *cells) at `points` (B, d, N), where -1 and 1 are the faces of its box; gives (B, C, N).

    `outside` is "zeros" or "border".
    """
    if forward_ad._current_level >= 0:  # neither grid_sample nor its backward has a forward-mode derivative
        return _sample_by_gathering(array, points, outside)
    ndim = points.shape[1]
    # grid_sample takes the last axis first. Reversing the array's axes is free, unlike reversing the points.
    reversed_array = array.permute(0, 1, *range(ndim + 1, 1, -1))
    grid = points.transpose(1, 2)[(slice(None), *[None] * (ndim - 1))]
    return grid_sample(reversed_array, grid, padding_mode=outside, align_corners=False).flatten(2)


def _sample_by_gathering(array: Tensor, points: Tensor, outside: str) -> Tensor:
    shape = array.shape[2:]
    sizes = column(shape, points)
    index = ((points + 1) * sizes - 1) / 2
    if outside == "border":
        index = torch.minimum(index.clamp(min=0), sizes - 1)
    below = index.detach().floor()
    fraction = index - below
    flat = array.flatten(2)
    terms = []
    for corner in itertools.product((0, 1), repeat=len(shape)):
        weight, address = torch.ones_like(index[:, 0]), torch.zeros_like(index[:, 0], dtype=torch.long)
        for axis, (upper, size) in enumerate(zip(corner, shape, strict=True)):
            cell = below[:, axis].long() + upper
            weight = weight * (fraction[:, axis] if upper else 1 - fraction[:, axis]) * ((cell >= 0) & (cell < size))
            address = address * size + cell.clamp(0, size - 1)
        terms.append(weight[:, None] * flat.gather(2, address[:, None].expand(-1, flat.shape[1], -1)))
    return torch.stack(terms).sum(0)


def spline_coefficients(image: Tensor, ndim: int) -> Tensor:
    """The cubic B-spline coefficients, zero outside the image, that interpolate its last `ndim` axes."""

    def prefilter(size: int) -> Tensor:
        # The inverse of the tridiagonal matrix (1, 4, 1) / 6, cut off before its entries turn subnormal.
        index = torch.arange(size, device=image.device)
        powers = (math.sqrt(3) - 2) ** torch.arange(2 * size + 3, dtype=image.dtype, device=image.device)
        powers = powers * (powers.abs() > torch.finfo(image.dtype).eps / 8)
        low, high = torch.minimum(index, index[:, None]), torch.maximum(index, index[:, None])
        ends = (1 - powers[2 * low + 2]) * (1 - powers[2 * (size - high)]) / (1 - powers[-1])
        return math.sqrt(3) * powers[high - low] * ends

    matrices = {size: prefilter(size) for size in set(image.shape[-ndim:])}
    return apply_per_axis([matrices[size] for size in image.shape[-ndim:]], image)


def spline_reader(indices: Tensor, shape: Sequence[int]) -> Callable[[Tensor], Tensor]:
    """The map from cubic B-spline coefficients (B, C, *shape) to the values (B, C, N) at pixel `indices` (B, d, N).

    Along an axis the four taps are two linear reads, which makes 2^d reads in all.
    """
    batch, ndim, count = indices.shape
    below = indices.detach().floor()
    t = indices - below
    s = 1 - t
    first, last = s * s * s, t * t * t  # six times the two outer weights
    upper = 1 + t * (3 + t * (3 - 2 * t))  # six times the weight of the two upper taps together
    cell = 2 / column(shape, indices)
    origin = (below + 0.5) * cell - 1
    reads = torch.addcmul(origin, first / (upper - 6), cell), torch.addcmul(origin + cell, last / upper, cell)
    components = [read.unbind(1) for read in reads]
    corners = itertools.product((0, 1), repeat=ndim)
    points = torch.stack([components[side][axis] for corner in corners for axis, side in enumerate(corner)], 1)
    shares = (upper / 6).unbind(1)

    def read(coefficients: Tensor) -> Tensor:
        # The reads go along the batch axis, which is the one that grid_sample shares among CPU threads.
        copies = coefficients[:, None].expand(-1, 2**ndim, *coefficients.shape[1:]).flatten(0, 1)
        values = sample_linear(copies, points.view(-1, ndim, count), "zeros").unflatten(0, (batch, 2**ndim))
        for share in shares:
            low, high = values.unflatten(1, (2, -1)).unbind(1)
            values = torch.lerp(low, high, share[:, None, None])
        return values[:, 0]

    return read


def velocity_reader(points: Tensor, shape: Sequence[int], smooth: bool) -> Callable[[Tensor], Tensor]:
    """The map from fields (B, C, *shape) to their values at `points` as in `sample_linear`, constant past the edges.

    A `smooth` field is the cubic B-spline with those coefficients, and otherwise it is multilinear.
    """
    if not smooth:
        return lambda field: sample_linear(field, points, "border")
    sizes = column(shape, points)
    indices = torch.minimum((((points + 1) * sizes - 1) / 2).clamp(min=-1), sizes)
    read = spline_reader(indices + 2, [size + 4 for size in shape])
    return lambda field: read(pad(field, [2] * 2 * len(shape), mode="replicate"))


def lagrange_matrix(positions: Tensor, size: int, degree: int) -> Tensor:
    """The matrix (len(positions), size) that reads samples at 0 … size - 1 through their nearest polynomial.

    It extrapolates past the ends, so an affine map stays exact everywhere.
    """
    taps = min(degree + 1, size)
    first = (positions - (taps - 2) / 2).floor().clamp(0, size - taps)
    local = positions - first
    weights = [torch.ones_like(local) for _ in range(taps)]
    for tap, other in itertools.permutations(range(taps), 2):
        weights[tap] = weights[tap] * (local - other) / (tap - other)
    columns = first.long()[:, None] + torch.arange(taps, device=positions.device)
    return positions.new_zeros(len(positions), size).scatter(1, columns, torch.stack(weights, 1))


def upsampling_matrix(new: int, old: int, degree: int, like: Tensor) -> Tensor | None:
    """From `old` cell centres to `new` ones on the same interval; `None` if they are the same."""
    if new == old:
        return None
    centers = (torch.arange(new, dtype=like.dtype, device=like.device) + 0.5) * (old / new) - 0.5
    return lagrange_matrix(centers, old, degree)
