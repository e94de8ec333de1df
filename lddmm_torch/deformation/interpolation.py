"""Multilinear and cubic B-spline reads of an array, and polynomial upsampling."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.deformation.sampling import sample_linear
from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tensors import column, constant


def spline_coefficients(image: Tensor, ndim: int) -> Tensor:
    """The cubic B-spline coefficients, zero outside the image, that interpolate its last `ndim` axes."""
    return apply_per_axis([_prefilter(size, image) for size in image.shape[-ndim:]], image)


@constant
def _prefilter(size: int, like: Tensor) -> Tensor:
    """The inverse of the tridiagonal matrix (1, 4, 1) / 6, cut off before its entries turn subnormal."""
    index = torch.arange(size, device=like.device)
    powers = (math.sqrt(3) - 2) ** torch.arange(2 * size + 3, dtype=like.dtype, device=like.device)
    powers = powers * (powers.abs() > torch.finfo(like.dtype).eps / 8)
    low, high = torch.minimum(index, index[:, None]), torch.maximum(index, index[:, None])
    ends = (1 - powers[2 * low + 2]) * (1 - powers[2 * (size - high)]) / (1 - powers[-1])
    return math.sqrt(3) * powers[high - low] * ends


def spline_reader(indices: Tensor, shape: Sequence[int]) -> Callable[[Tensor], Tensor]:
    """The map from cubic B-spline coefficients (B, C, *shape) to the values (B, C, N) at pixel `indices` (B, d, N).

    Along an axis the four taps are two linear reads, which makes 2^d reads in all.
    """
    batch, ndim, count = indices.shape
    below = indices.detach().floor()
    t = indices - below
    cubic, *lower_terms = _tap_polynomials(indices).unbind()
    for term in lower_terms:
        cubic = torch.addcmul(term, cubic, t)
    shares, second_taps = cubic.split(2)  # each (2, B, d, N), for the lower and the upper pair of taps
    cell = column([2 / size for size in shape], indices)
    reads = torch.addcmul(_first_taps(tuple(shape), indices), below + second_taps / shares, cell)
    lower, upper = reads[:, :, None].unbind()
    points = torch.where(_corners(ndim, indices), upper, lower)
    by_axis = shares[:, :, :, None, None].unbind(2)

    def read(coefficients: Tensor) -> Tensor:
        # The reads go along the batch axis, which is the one that grid_sample shares among CPU threads.
        copies = coefficients[:, None].expand(-1, 2**ndim, *coefficients.shape[1:]).flatten(0, 1)
        values = sample_linear(copies, points.reshape(-1, ndim, count), "zeros").unflatten(0, (batch, 2**ndim))
        for share in by_axis:
            values = (values.unflatten(1, (2, -1)) * share.transpose(0, 1)).sum(1)
        return values[:, 0]

    return read


@constant
def _tap_polynomials(like: Tensor) -> Tensor:
    """The weights of taps 0 + 1, 2 + 3, 1 and 3 as cubics in t, the highest power first: (4, 4, 1, 1, 1)."""
    sixths = [[2, -2, 3, 1], [-3, 3, -6, 0], [-3, 3, 0, 0], [5, 1, 4, 0]]
    return (torch.tensor(sixths, dtype=like.dtype, device=like.device) / 6).view(4, 4, 1, 1, 1)


@constant
def _first_taps(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Where taps 0 and 2 of the index 0 lie in grid_sample's units: (2, 1, d, 1)."""
    places = [[(2 * tap + 1) / size - 1 for size in shape] for tap in (-1, 1)]
    return torch.tensor(places, dtype=like.dtype, device=like.device)[:, None, :, None]


@constant
def _corners(ndim: int, like: Tensor) -> Tensor:
    """Whether each of the 2^d reads takes the upper pair along each axis: (2^d, d, 1)."""
    return torch.tensor(list(itertools.product((False, True), repeat=ndim)), device=like.device)[:, :, None]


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
    nodes = torch.arange(taps, device=positions.device)
    gaps = nodes[:, None] - nodes
    factors = ((positions - first)[:, None, None] - nodes) / gaps.where(gaps != 0, 1)
    weights = factors.where(gaps != 0, 1).prod(2)
    return positions.new_zeros(len(positions), size).scatter(1, first.long()[:, None] + nodes, weights)


def upsampling_matrix(new: int, old: int, degree: int, like: Tensor) -> Tensor | None:
    """From `old` cell centres to `new` ones on the same interval; `None` if they are the same."""
    return None if new == old else _upsampling_matrix(new, old, degree, like)


@constant
def _upsampling_matrix(new: int, old: int, degree: int, like: Tensor) -> Tensor:
    centers = (torch.arange(new, dtype=like.dtype, device=like.device) + 0.5) * (old / new) - 0.5
    return lagrange_matrix(centers, old, degree)


def upsample(shifts: Tensor, shape: Sequence[int]) -> Tensor:
    """Interpolate the last axes by cubics, from a coarse grid of particles to the pixels of `shape`."""
    sizes = zip(shape, shifts.shape[-len(shape) :], strict=True)
    return apply_per_axis([upsampling_matrix(new, old, 3, shifts) for new, old in sizes], shifts)


def shifted_pixels(shifts: Tensor) -> Tensor:
    """Add each pixel's own index to `shifts` (B, d, *shape), in place.

    Shifts are interpolated and not positions, since they are small and so lose less to rounding.
    """
    for axis, size in enumerate(shifts.shape[2:]):
        shifts[:, axis].add_(column(range(size), shifts).view(-1, *[1] * (shifts.ndim - 3 - axis)))
    return shifts
