"""An image under many affine maps."""

import ctypes

import numpy as np
from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.kernels.library import KIND, Count, Lender, Pointer, fields, kind_of, library_for
from lddmm_torch.tensors import from_host

MOST_FREEDOMS = 16


class _Similarity(ctypes.Structure):
    _fields_ = (
        *KIND,
        *fields(Count, "maps freedom_count"),
        *fields(Count * 3, "shape new_shape"),
        ("extent", ctypes.c_double * 3),
        *fields(Pointer, "image generators freedoms results"),
    )


def moved_images(image: Tensor, grid: Grid, generators: np.ndarray, freedoms: np.ndarray) -> Tensor | None:
    """`image` (C, ...) on `grid` after each map, then its changes along `freedoms`: (n, 1 + k, C, *grid.shape)."""
    library = library_for(image)
    if library is None or len(freedoms) > MOST_FREEDOMS:
        return None
    results, lend = image.new_empty(len(generators), 1 + len(freedoms), len(image), *grid.shape), Lender(image.dtype)
    sizes = len(generators), len(freedoms), image.shape[1:], grid.shape, grid.extent
    maps = from_host(generators, image), from_host(freedoms, image)
    job = _Similarity(*kind_of(image), *sizes, *map(lend, (image, *maps, results)))
    library.move(ctypes.byref(job))
    return results
