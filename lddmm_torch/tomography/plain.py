"""Joseph's method in plain PyTorch, for any device: as a sparse matrix, or matrix-free."""

import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lddmm_torch.kernels import tuned_for_cpu
from lddmm_torch.tomography.arguments import upload
from lddmm_torch.tomography.rays import Lines, Rays

_RAYS_AT_ONCE = 1 << 18  # whose lines are traced together, in float64 on the host
_CPU_SAMPLES, _GPU_SAMPLES = 1 << 19, 1 << 25  # at once: they stay in a CPU's cache, or keep a GPU's launches few


def _traced(rays: Rays) -> Iterator[tuple[Lines, NDArray[np.intp]]]:
    """The lines of some views of all items, and their places in an item's flattened sinogram."""
    bins = math.prod(rays.detector_shape)
    at_once = max(1, _RAYS_AT_ONCE // (bins * rays.items))
    for first in range(0, rays.views, at_once):
        stop = min(first + at_once, rays.views)
        views = np.arange(rays.items)[:, None] * rays.views + np.arange(first, stop)
        yield rays.lines(views.ravel()), np.tile(np.arange(first * bins, stop * bins), rays.items)


class _Bundle(NamedTuple):
    """Rays that step along one axis, (items, rays, ...). An item with too few is filled up with rays of length 0."""

    bins: Tensor  # their places in the flattened sinogram
    start: Tensor  # (x, y) in the (-1, 1) of `grid_sample`
    slope: Tensor
    length: Tensor


class Sampled:
    """Matrix-free: `grid_sample` reads the planes of one axis as its batch, a limited number of rays at a time."""

    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        self.image_shape, self.sinogram_shape, self.items = rays.image_shape, rays.sinogram_shape, rays.items
        self.samples_at_once = _CPU_SAMPLES if tuned_for_cpu(device) else _GPU_SAMPLES
        self.bundles: dict[int, list[_Bundle]] = {}
        for lines, bins in _traced(rays):
            for axis in range(len(rays.image_shape)):
                chosen = ((lines.axis == axis) & (lines.stop > lines.first)).reshape(rays.items, -1)
                if chosen.any():
                    index, *values = self._gather(lines, bins, axis, chosen)
                    floats = (upload(array, dtype, device) for array in values)
                    self.bundles.setdefault(axis, []).append(_Bundle(torch.as_tensor(index, device=device), *floats))

    def _gather(self, lines: Lines, bins: NDArray[np.intp], axis: int, chosen: NDArray[np.bool_]) -> list[NDArray]:
        """The fields of the `_Bundle` of the `chosen` rays."""
        first = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(1).max()]
        index, real = first + np.arange(self.items)[:, None] * chosen.shape[1], np.take_along_axis(chosen, first, 1)
        start, slope = np.zeros((2, *index.shape, 2))  # a row of a 2D image is a plane of height 1, read at y = 0
        for part, other in enumerate(other for other in reversed(range(len(self.image_shape))) if other != axis):
            start[..., part] = (2 * lines.start[other, index] + 1) / self.image_shape[other] - 1
            slope[..., part] = 2 * lines.slope[other, index] / self.image_shape[other]
        return [bins[index], start, slope, lines.length[index] * real]

    def _chunks(self, axis: int, images: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Bins and lengths (items, images of an item, rays), and the grid (planes × items, 1, rays, 2)."""
        planes = torch.arange(self.image_shape[axis], dtype=images.dtype, device=images.device).view(-1, 1, 1, 1)
        # Each chunk of the adjoint makes a whole volume, so smaller chunks than that save nothing.
        count = max(1, max(self.samples_at_once, images.numel()) // (len(planes) * len(images)))
        for bundle in self.bundles[axis]:
            for bins, start, slope, length in zip(*(tensor.split(count, 1) for tensor in bundle), strict=True):
                grid = torch.addcmul(start, planes, slope).flatten(0, 1)[:, None]
                yield bins[:, None].expand(-1, len(images) // self.items, -1), grid, length[:, None]

    def _planes(self, images: Tensor, axis: int) -> Tensor:
        """A view of shape (planes, items, images of an item, height, width)."""
        planes = images.unflatten(0, (self.items, -1)).movedim(axis + 2, 0)
        return planes if planes.ndim == 5 else planes.unsqueeze(3)

    def forward(self, images: Tensor) -> Tensor:
        sinograms = images.new_zeros(self.items, len(images) // self.items, math.prod(self.sinogram_shape))
        for axis in self.bundles:
            planes = self._planes(images, axis).contiguous().flatten(0, 1)
            for bins, grid, length in self._chunks(axis, images):
                samples = torch.nn.functional.grid_sample(planes, grid, align_corners=False)
                sinograms.scatter_add_(2, bins, samples.view(-1, *bins.shape).sum(0) * length)
        return sinograms.view(-1, *self.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros(len(sinograms), *self.image_shape)
        rows = sinograms.view(self.items, len(sinograms) // self.items, -1)
        for axis in self.bundles:
            planes = self._planes(images, axis)
            total = planes.new_zeros(planes.shape).flatten(0, 1)
            for bins, grid, length in self._chunks(axis, images):
                values = (rows.gather(2, bins) * length).expand(len(planes), -1, -1, -1).flatten(0, 1)[:, :, None]
                total += torch.ops.aten.grid_sampler_2d_backward(values, total, grid, 0, 0, False, (True, False))[0]
            planes += total.view(planes.shape)
        return images


class Matrix:
    """A CSR matrix with 32-bit indices and a block for each item. Its transpose is stored from the first adjoint on."""

    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        self.image_shape, self.sinogram_shape, self.items = rays.image_shape, rays.sinogram_shape, rays.items
        self.size = self.size_of(rays)
        parts = [self._entries(lines, bins, dtype, device) for lines, bins in _traced(rays)]
        rows, columns, values = parts[0] if len(parts) == 1 else (torch.cat(part) for part in zip(*parts, strict=True))
        # The order by pixel is that of the transpose. A stable sort of it by ray leaves each row's columns in order.
        columns, order = columns.sort(stable=True)
        self.matrix = _csr(rows[order], columns, values[order], self.size)

    @staticmethod
    def size_of(rays: Rays) -> tuple[int, int]:
        return rays.items * math.prod(rays.sinogram_shape), rays.items * math.prod(rays.image_shape)

    @staticmethod
    def entries_at_most(rays: Rays) -> int:
        return Matrix.size_of(rays)[0] * max(rays.image_shape) * 2 ** (len(rays.image_shape) - 1)

    def _entries(
        self, lines: Lines, bins: NDArray[np.intp], dtype: torch.dtype, device: torch.device
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, columns and values. Each ray has the axes in an order of its own, which starts with its steepest."""
        shape, (hits,) = np.array(self.image_shape), np.nonzero(lines.stop > lines.first)
        order = (lines.axis[hits] + np.arange(len(shape))[:, None]) % len(shape)
        item = hits // (len(bins) // self.items)
        strides = shape.prod() // shape.cumprod()
        whole = [
            item * math.prod(self.sinogram_shape) + bins[hits],
            item * shape.prod(),
            *shape[order],
            *strides[order],
        ]
        real = [lines.length[hits], *lines.start[order[1:], hits], *lines.slope[order[1:], hits]]
        rows, first, *rest = upload(whole, torch.int32, device)[..., None]
        sides, steps = rest[: len(shape)], rest[len(shape) :]
        length, *rest = upload(real, dtype, device)[..., None]
        starts, slopes = rest[: len(shape) - 1], rest[len(shape) - 1 :]

        planes = torch.arange(shape.max(), dtype=torch.int32, device=device)
        columns, values = (first + planes * steps[0])[None], (length * (planes < sides[0]))[None]
        for start, slope, side, step in zip(starts, slopes, sides[1:], steps[1:], strict=True):
            position = start + planes * slope
            below = position.floor()
            cells, fraction = torch.stack([below, below + 1]).int(), position - below
            weights = torch.stack([1 - fraction, fraction]) * ((cells >= 0) & (cells < side))
            columns = (columns + cells[:, None] * step).flatten(0, 1)
            values = (values * weights[:, None]).flatten(0, 1)
        kept = values.flatten().nonzero()[:, 0]
        return rows.expand_as(values).take(kept), columns.take(kept), values.take(kept)

    @cached_property
    def transpose(self) -> Tensor:
        columns = self.matrix.col_indices()
        rows = torch.repeat_interleave(self.matrix.crow_indices().diff(), output_size=len(columns))
        return _csr(columns, rows, self.matrix.values(), self.size[::-1])

    def forward(self, images: Tensor) -> Tensor:
        return _multiply(self.matrix, images, self.items).view(-1, *self.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return _multiply(self.transpose, sinograms, self.items).view(-1, *self.image_shape)


def _csr(rows: Tensor, columns: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    rows, order = rows.sort(stable=True)
    bounds = torch.searchsorted(rows, torch.arange(size[0] + 1, dtype=rows.dtype, device=rows.device), out_int32=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            bounds, columns[order], values[order], size, device=values.device, check_invariants=False
        )


def _multiply(matrix: Tensor, stack: Tensor, items: int) -> Tensor:
    count = len(stack) // items
    if count == 1:
        return torch.mv(matrix, stack.flatten())
    columns = stack.view(items, count, -1).mT.contiguous().view(-1, count)
    return (matrix @ columns).view(items, -1, count).mT.contiguous()
