"""MRC volumes and stacks, through mrcfile."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import damaged, parsing, parsing_with, require
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.stored import Frame, Stored

MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".rec", ".map")
_ANGSTROM = 1e-7  # mm
_IMOD_STAMP, _IMOD_WORDS = 1146047817, 152  # IMOD's mark, and the byte at which it and its flags stand
_IMOD_SIGNED_BYTES, _IMOD_STANDARD_ORIGIN = 1, 4


def mrc_array(path: Path) -> Stored:
    """An MRC file, with its axes in the order (z, y, x). A voxel of 0 or 1 Å means that none was set."""
    with parsing_with("mrcfile", path) as mrcfile, mrcfile.open(path, permissive=True, header_only=True) as file:
        header = file.header
        dtype = mrcfile.utils.data_dtype_from_header(header)
        voxel = np.array(file.voxel_size.item(), dtype=float)
    stored_shape = (int(header.nz), int(header.ny), int(header.nx))
    start = header.nbytes + int(header.nsymbt)
    needed = start + math.prod(stored_shape) * dtype.itemsize
    if min(stored_shape) < 1 or not header.nbytes <= start <= needed <= path.stat().st_size:
        raise damaged(path, f"{path.stat().st_size} bytes for a shape of {stored_shape}")

    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_WORDS).tolist()
    is_imod = stamp == _IMOD_STAMP
    if dtype == np.int8 and (not flags & _IMOD_SIGNED_BYTES if is_imod else header.dmax > 127):
        dtype = np.dtype(np.uint8)
    names = [int(header.maps), int(header.mapr), int(header.mapc)]  # 1 is x
    order = np.argsort(names)[::-1] if sorted(names) == [1, 2, 3] else np.arange(3)
    shape = tuple(stored_shape[axis] for axis in order)

    def mapped() -> np.ndarray:
        with parsing(path):
            return np.memmap(path, dtype, "r", start, stored_shape).transpose(order)

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        values = mapped()
        return (np.array(values[index, rows]) for index in indices)

    notes = [] if list(order) == [0, 1, 2] else [f"the axes of {path.name} were put in the order z, y, x"]
    if not all(angle == 0 or abs(angle - 90) < 0.01 for angle in header.cellb.item()):
        notes.append(f"the cell of {path.name} is sheared, with angles {header.cellb.item()}, which is not applied")
    frame = Frame(path, "mrc", shape, dtype)
    voxel[2] = voxel[2] if 0 < voxel[2] < np.inf else voxel[0]
    if np.isfinite(voxel).all() and voxel.min() > 0 and not np.allclose(voxel, 1):
        origin = np.nan_to_num(header.origin.item()) * (-1 if is_imod and not flags & _IMOD_STANDARD_ORIGIN else 1)
        if not origin.any():
            origin = np.array([header.nzstart, header.nystart, header.nxstart])[order][::-1] * voxel
        grid = Placement.upright(shape, (voxel[::-1] * _ANGSTROM).tolist())
        frame = Frame(path, "mrc", shape, dtype, None, grid.spacing, Placement(origin * _ANGSTROM, grid.steps, shape))
    return Stored(frame, lambda: np.array(mapped()), parts, tuple(notes))


def write_mrc(path: Path, array: np.ndarray, frame: Frame) -> None:
    """Write a volume with its voxel size and origin. MRC has no double precision."""
    dtype = np.uint16 if array.dtype in (np.uint8, np.uint16) else np.float32
    with require("mrcfile", "writing MRC files").new(path, array.astype(dtype, copy=False)) as file:
        if frame.spacing:
            file.voxel_size = tuple(size / _ANGSTROM for size in frame.spacing[::-1])
        if frame.placement:
            file.header.origin = tuple(frame.placement.origin / _ANGSTROM)
