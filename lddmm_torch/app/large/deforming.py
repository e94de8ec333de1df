"""Deforming a volume from its file into another, while only the slices that a slab needs are held."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.app.large.original import Original
from lddmm_torch.app.progress import counting
from lddmm_torch.deformation import Deformation
from lddmm_torch.deformation.interpolation import lagrange_matrix, shifted_pixels
from lddmm_torch.deformation.sampling import sample_linear
from lddmm_torch.io.files import check_fits
from lddmm_torch.io.image_writer import frame_of
from lddmm_torch.io.slabs import write_slices
from lddmm_torch.io.stored import Stored
from lddmm_torch.separable import apply_per_axis

_TILE = 16, 128, 128  # voxels that are deformed at a time
_READ_TOGETHER = 64  # slices; HDF5 may compress so many as one


def check_room(folder: Path, *volumes: Stored | None) -> None:
    """Raise now if their deformed copies will not fit on the disk."""
    needed = sum(math.prod(stored.shape) * stored.frame.dtype.itemsize for stored in volumes if stored)
    if needed > (free := shutil.disk_usage(folder).free):
        raise OSError(f"The results take {needed / 1e9:.3g} GB, and {folder} has {free / 1e9:.3g}; set hydra.run.dir.")


def write_deformed(
    stem: Path, stored: Stored, original: Original, deformation: Deformation, is_labels: bool = False
) -> Path:
    """`stored` lies on the original's grid, and `deformation` on the binned one. The values keep their type."""
    frame = replace(frame_of(original.header), dtype=stored.frame.dtype.newbyteorder("="))
    order = np.argsort(frame.axes).tolist()
    origins = shifted_pixels(deformation.displacement().detach().cpu().float()[None].clone())[0].movedim(0, -1)
    origins = torch.from_numpy(original.from_binned(origins.numpy())).float()
    slices = _deformed_slices(stored, origins.permute(3, *order)[order], frame.dtype, is_labels)
    return write_slices(stem, slices, frame)


def _deformed_slices(stored: Stored, origins: Tensor, dtype: np.dtype, is_labels: bool) -> Iterator[np.ndarray]:
    """`origins` (3, *cells) are the voxels that arrive at the centers of coarse cells."""
    tiles = [_tiles(*sizes) for sizes in zip(stored.shape, origins.shape[1:], _TILE, strict=True)]
    window, last = _Window(stored), torch.tensor(stored.shape).view(3, 1) - 1
    for layer in counting(range(len(tiles[0])), "writing slab"):
        slab = np.empty((len(tiles[0][layer][2]), *stored.shape[1:]), dtype)
        for tile in product([tiles[0][layer]], *tiles[1:]):
            voxels, cells, readers = zip(*tile, strict=True)
            places = apply_per_axis(readers, origins[:, *cells])
            points = places.flatten(1).clamp_(torch.zeros_like(last), last)
            low, high = points.amin(1).floor().long(), points.amax(1).ceil().long() + 1
            block = window.block(low.tolist(), high.tolist())
            points -= low[:, None]
            values = block[*points.round().long().numpy()] if is_labels else _interpolated(block, points)
            slab[:, *voxels[1:]] = values.reshape(places.shape[1:])
        window.forget_unused()
        yield from slab


def _tiles(size: int, cells: int, step: int) -> list[tuple[slice, slice, Tensor]]:
    """Along one axis: each tile's voxels, the cells around them, and the matrix that interpolates from these."""
    matrix, tiles = lagrange_matrix((torch.arange(size) + 0.5) * (cells / size) - 0.5, cells, 1), []
    for start in range(0, size, step):
        voxels = slice(start, start + step)
        first, last = matrix[voxels].any(0).nonzero()[[0, -1], 0].tolist()
        tiles.append((voxels, slice(first, last + 1), matrix[voxels, first : last + 1].contiguous()))
    return tiles


def _interpolated(block: np.ndarray, points: Tensor) -> np.ndarray:
    volume, sides = torch.from_numpy(block.astype(np.float32)).nan_to_num_(0, 0, 0), torch.tensor(block.shape)[:, None]
    values = sample_linear(volume[None, None], ((2 * points + 1) / sides - 1)[None], "border")
    return (values if block.dtype.kind == "f" else values.round_()).numpy()


class _Window:
    """The slices of a file that are in use, in their own type."""

    def __init__(self, stored: Stored) -> None:
        self._stored, self._slices, self._used = stored, dict[int, np.ndarray](), set[int]()

    def block(self, low: list[int], high: list[int]) -> np.ndarray:
        stored, wanted = self._stored, range(low[0], high[0])
        groups = {index // _READ_TOGETHER for index in wanted}
        self._used |= groups
        for first in (group * _READ_TOGETHER for group in groups if group * _READ_TOGETHER not in self._slices):
            indices = range(first, min(first + _READ_TOGETHER, stored.shape[0]))
            cure = "the sample has tilted far, so that each slab needs many slices; give the job more memory"
            check_fits(stored.frame.path, (len(indices), *stored.shape[1:]), stored.frame.dtype.itemsize, cure)
            self._slices |= zip(indices, stored.each(indices, slice(None)), strict=True)
        return np.stack([self._slices[index][low[1] : high[1], low[2] : high[2]] for index in wanted])

    def forget_unused(self) -> None:
        """Keep only what was used since the last call."""
        self._slices = {index: each for index, each in self._slices.items() if index // _READ_TOGETHER in self._used}
        self._used = set()
