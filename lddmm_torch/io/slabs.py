"""Volumes that are never held whole: read onto a coarser grid, and written a slice at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.containers import hdf5_dataset
from lddmm_torch.io.files import atomic_slices, check_fits, suffix_of
from lddmm_torch.io.image_writer import output_path
from lddmm_torch.io.stored import Frame, Stored
from lddmm_torch.io.tiff import write_tiff, write_tiff_pages
from lddmm_torch.separable import resize

_FORMATS = ("folder", "tiff", "ome", "hdf5", "npy")


def comes_in_slices(stored: Stored) -> bool:
    return (
        stored.frame.format in _FORMATS
        and stored.parts is not None
        and len(stored.shape) == 3
        and min(stored.shape) > 1
    )


def binned(stored: Stored, shape: Sequence[int], is_labels: bool = False) -> Stored:
    """A volume on a coarser grid over the same box: the mean of each cell, or the label at its center."""
    stored.check_real()
    ratios = np.divide(stored.shape, shape)
    centers = [((np.arange(count) + 0.5) * ratio).astype(int) for count, ratio in zip(shape, ratios, strict=True)]

    def nearest() -> np.ndarray:
        return np.stack([each[np.ix_(*centers[1:])] for each in stored.each(centers[0].tolist(), slice(None))])

    def means() -> np.ndarray:
        check_fits(stored.frame.path, (stored.shape[0], *shape[1:]), 8, "bin it more")
        thinned = torch.empty(stored.shape[0], *shape[1:])
        for index, each in enumerate(stored.each(range(stored.shape[0]), slice(None))):
            thinned[index] = resize(torch.from_numpy(each.astype(np.float32)).nan_to_num_(0, 0, 0), shape[1:])
        return resize(thinned, shape).numpy()

    spacing = stored.frame.spacing and tuple((ratios * stored.frame.spacing).tolist())
    frame = replace(stored.frame, shape=tuple(shape), spacing=spacing, placement=None)
    return replace(stored, frame=frame, load=nearest if is_labels else means, parts=None, slice_origins=None)


def write_slices(stem: Path, slices: Iterator[np.ndarray], frame: Frame) -> Path:
    """Write a volume in the shape, type and format of `frame`, one that `comes_in_slices`, and return its path."""
    if frame.format == "folder":
        with atomic_slices(output_path(stem, frame), frame.shape[0], ".tif") as paths:
            for path, each in zip(paths, slices, strict=True):
                write_tiff(path, each, frame.spacing)
        return stem
    path = output_path(f"{stem}{suffix_of(frame.path)}", frame)
    with atomic_path(path) as scratch:
        if frame.format == "hdf5":
            with hdf5_dataset(scratch, frame, frame.dtype) as dataset:
                for index, each in enumerate(slices):
                    dataset[index] = each
        elif frame.format == "npy":
            with scratch.open("wb") as file:
                header = {"descr": frame.dtype.str, "fortran_order": False, "shape": frame.shape}
                np.lib.format.write_array_header_1_0(file, header)
                file.writelines(each.tobytes() for each in slices)
        else:
            write_tiff_pages(scratch, slices, frame.shape, frame.dtype, frame.spacing, frame.format == "ome")
    return path
