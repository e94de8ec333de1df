"""Joseph's method in plain PyTorch, for any device: as a sparse matrix, or matrix-free."""

import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tomography.rays import Rays

_RAYS_AT_ONCE = 1 << 18


class _Bundle(NamedTuple):
    """Rays that step along one axis. `start` and `slope` are (rays, d - 1), along the other axes."""

    axis: int
    bins: Tensor  # their places in the flattened sinogram
    start: Tensor
    slope: Tensor
    length: Tensor


def _bundles(rays: Rays, dtype: torch.dtype, device: torch.device) -> Iterator[_Bundle]:
    bins = math.prod(rays.detector_shape)
    views = max(1, _RAYS_AT_ONCE // bins)
    for view in range(0, len(rays.source), views):
        lines = rays.lines(slice(view, view + views))
        for axis in range(len(rays.image_shape)):
            (index,) = np.nonzero((lines.axis == axis) & (lines.stop > lines.first))
            if len(index):
                start, slope = (np.delete(array[:, index], axis, 0).T.copy() for array in (lines.start, lines.slope))
                values = (torch.as_tensor(a, dtype=dtype, device=device) for a in (start, slope, lines.length[index]))
                yield _Bundle(axis, torch.as_tensor(index + view * bins, device=device), *values)


class Sampled:
    """Matrix-free: `grid_sample` reads the planes of one axis as its batch, a limited number of rays at a time."""

    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        self.image_shape, self.sinogram_shape = rays.image_shape, rays.sinogram_shape
        self.samples_at_once = 1 << (19 if device.type == "cpu" else 25)  # the CPU gains from its cache
        self.bundles: dict[int, list[_Bundle]] = {}
        for bundle in _bundles(rays, dtype, device):
            # `grid_sample` takes (x, y) in (-1, 1). A row of a 2D image is a plane of height 1, read at y = 0.
            sizes = bundle.start.new_tensor(np.delete(rays.image_shape, bundle.axis))
            start, slope = (
                torch.nn.functional.pad(array.flip(1), (0, 2 - len(sizes)))
                for array in ((2 * bundle.start + 1) / sizes - 1, 2 * bundle.slope / sizes)
            )
            self.bundles.setdefault(bundle.axis, []).append(bundle._replace(start=start, slope=slope))

    def _chunks(self, axis: int, images: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        planes = torch.arange(self.image_shape[axis], dtype=images.dtype, device=images.device).view(-1, 1, 1, 1)
        # Each chunk of the adjoint makes a whole volume, so smaller chunks than that save nothing.
        count = max(1, max(self.samples_at_once, images.numel()) // (len(planes) * len(images)))
        for bundle in self.bundles[axis]:
            for index, start, slope, length in zip(*(tensor.split(count) for tensor in bundle[1:]), strict=True):
                yield index, torch.addcmul(start, planes, slope), length

    def _planes(self, images: Tensor, axis: int) -> Tensor:
        """A view of shape (planes, images, height, width)."""
        planes = images.movedim(axis + 1, 0)
        return planes if planes.ndim == 4 else planes.unsqueeze(2)

    def forward(self, images: Tensor) -> Tensor:
        sinograms = images.new_zeros(len(images), math.prod(self.sinogram_shape))
        for axis in self.bundles:
            planes = self._planes(images, axis).contiguous()
            for index, grid, length in self._chunks(axis, images):
                samples = torch.nn.functional.grid_sample(planes, grid, align_corners=False)
                sinograms.index_copy_(1, index, samples.sum(0)[:, 0] * length)
        return sinograms.view(-1, *self.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros(len(sinograms), *self.image_shape)
        for axis in self.bundles:
            planes = self._planes(images, axis)
            total = planes.new_zeros(planes.shape)
            for index, grid, length in self._chunks(axis, images):
                values = (sinograms.flatten(1).index_select(1, index) * length)[:, None].expand(len(total), -1, -1, -1)
                total += torch.ops.aten.grid_sampler_2d_backward(values, total, grid, 0, 0, False, (True, False))[0]
            planes += total
        return images


class Matrix:
    """A CSR matrix with 32-bit indices. Its transpose is stored too, from the first adjoint on."""

    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        self.image_shape, self.sinogram_shape = rays.image_shape, rays.sinogram_shape
        self.size = math.prod(self.sinogram_shape), math.prod(self.image_shape)
        nothing = torch.zeros(0, dtype=torch.int32, device=device)
        parts = [(nothing, nothing, nothing.to(dtype)), *map(self._entries, _bundles(rays, dtype, device))]
        rows, columns, values = (torch.cat(part) for part in zip(*parts, strict=True))
        # The order by pixel is that of the transpose. A stable sort of it by ray leaves each row's columns in order.
        columns, order = columns.sort(stable=True)
        self.matrix = _csr(rows[order], columns, values[order], self.size)

    @staticmethod
    def entries_at_most(rays: Rays) -> int:
        return math.prod(rays.sinogram_shape) * max(rays.image_shape) * 2 ** (len(rays.image_shape) - 1)

    def _entries(self, bundle: _Bundle) -> tuple[Tensor, Tensor, Tensor]:
        shape = self.image_shape
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        planes = torch.arange(shape[bundle.axis], dtype=torch.int32, device=bundle.bins.device)
        columns, values = (planes * strides[bundle.axis])[None, None], bundle.length[None, :, None]
        for part, axis in enumerate(other for other in range(len(shape)) if other != bundle.axis):
            position = bundle.start[:, part, None] + planes * bundle.slope[:, part, None]
            below = position.floor()
            cells, fraction = torch.stack([below, below + 1]).int(), position - below
            weights = torch.stack([1 - fraction, fraction]) * ((cells >= 0) & (cells < shape[axis]))
            columns = (columns + cells[:, None] * strides[axis]).flatten(0, 1)
            values = (values * weights[:, None]).flatten(0, 1)
        kept = values.flatten().nonzero()[:, 0]
        return bundle.bins.int()[:, None].expand_as(values).take(kept), columns.take(kept), values.take(kept)

    @cached_property
    def transpose(self) -> Tensor:
        columns = self.matrix.col_indices()
        rows = torch.repeat_interleave(self.matrix.crow_indices().diff(), output_size=len(columns))
        return _csr(columns, rows, self.matrix.values(), self.size[::-1])

    def forward(self, images: Tensor) -> Tensor:
        return _multiply(self.matrix, images).view(-1, *self.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return _multiply(self.transpose, sinograms).view(-1, *self.image_shape)


def _csr(rows: Tensor, columns: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    rows, order = rows.sort(stable=True)
    bounds = torch.searchsorted(rows, torch.arange(size[0] + 1, dtype=rows.dtype, device=rows.device), out_int32=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            bounds, columns[order], values[order], size, device=values.device, check_invariants=False
        )


def _multiply(matrix: Tensor, stack: Tensor) -> Tensor:
    if len(stack) == 1:
        return torch.mv(matrix, stack.flatten())
    return (matrix @ stack.flatten(1).T.contiguous()).T.contiguous()
