"""The file behind a binned template."""

import math
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.scanner import field_of_view
from lddmm_torch.io.slabs import comes_in_slices
from lddmm_torch.io.stored import Stored

_MOST_WHOLE_VOXELS = 2**26  # 4 GB for a solve and its outputs
_BINNED_VOXELS = 128**3  # six along each cell of the velocity


def binned_shape(stored: Stored, binning: int | None) -> tuple[int, ...]:
    """The grid on which to read a template, for the option `data.template_binning`."""

    def shape_at(factor: int) -> tuple[int, ...]:
        return tuple(max(min(size, 4), math.ceil(size / factor)) for size in stored.shape)

    if binning is None:
        if math.prod(stored.shape) <= _MOST_WHOLE_VOXELS or not comes_in_slices(stored):
            return stored.shape
        return next(shape for shape in map(shape_at, count(2)) if math.prod(shape) <= _BINNED_VOXELS)
    if binning < 1:
        raise ValueError(f"data.template_binning must be at least 1, not {binning}.")
    if binning > 1 and not comes_in_slices(stored):
        raise ValueError("data.template_binning needs a volume in TIFF, HDF5 or .npy, or a folder of its slices.")
    return shape_at(binning)


@dataclass(frozen=True)
class Original:
    """`header` is the template as its file has it, without the values. `ratios` count its voxels in a binned one."""

    stored: Stored
    header: io.Image
    ratios: np.ndarray

    @classmethod
    def behind(cls, image: io.Image, stored: Stored, pixel_size: tuple[float, ...] | None) -> "Original":
        """`image` is `stored`, binned. A `pixel_size` replaces the file's."""
        assert image.frame is not None
        shape = [stored.shape[axis] for axis in image.frame.axes]
        ratios = np.divide(shape, image.array.shape)
        pixel_size = pixel_size or (image.pixel_size and tuple((image.pixel_size / ratios).tolist()))
        frame = replace(stored.frame, axes=image.frame.axes)
        return cls(stored, io.Image(np.broadcast_to(np.float32(0), shape), pixel_size, frame), ratios)

    @property
    def binned_pixel_size(self) -> tuple[float, ...]:
        return tuple((self.ratios * (self.header.pixel_size or 1.0)).tolist())

    def to_binned(self, indices: np.ndarray) -> np.ndarray:
        return (indices + 0.5) / self.ratios - 0.5

    def from_binned(self, indices: np.ndarray) -> np.ndarray:
        return (indices + 0.5) * self.ratios - 0.5

    def binned_alike(self, scan: io.Scan) -> io.Scan:
        """The scan in the widest bins that, at the axis, are no wider than a binned voxel."""
        bins, sizes = scan.sinogram.shape[1:], self.binned_pixel_size
        factors = np.array([sizes[0], min(sizes[1:])]) * bins / field_of_view(scan.geometry)
        return scan.binned((factors + 1e-6).astype(int).clip(1, np.maximum(1, np.floor_divide(bins, 4))).tolist())
