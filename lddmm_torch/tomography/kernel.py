"""The optional compiled CPU kernel, `csrc/joseph.c`."""

import ctypes
import math
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.kernels.choice import Engine, engine_for, warn_of_missing_kernels
from lddmm_torch.kernels.native import open_library, thread_pool
from lddmm_torch.tomography.rays import Rays

_INTERFACE_VERSION = 4
_FLAT, _UPRIGHT, _FREE = range(3)
_FORWARD, _ADJOINT, _DERIVATIVES = range(3)
_LONGEST_SIDE = 1 << 15  # keeps offsets within 32 bits, and rounding of positions far below one pixel


class _Scan(ctypes.Structure):
    _fields_ = (
        ("bits", ctypes.c_int64),
        ("vector_bytes", ctypes.c_int64),
        ("kind", ctypes.c_int64),
        ("divergent", ctypes.c_int64),
        ("items", ctypes.c_int64),
        ("views", ctypes.c_int64),
        ("detector", ctypes.c_int64 * 2),
        ("shape", ctypes.c_int64 * 3),
        ("pixel_size", ctypes.c_double * 3),
        ("frames", ctypes.c_void_p),
        ("lines", ctypes.c_void_p),
    )


@cache
def load_library() -> ctypes.CDLL | None:
    library = open_library(Path(__file__).with_name("_joseph"), _INTERFACE_VERSION)
    if library is not None:
        pointer, number = ctypes.c_void_p, ctypes.c_int
        library.trace_from_above.argtypes, library.trace_from_above.restype = (pointer,), None
        library.project.argtypes = (pointer, pointer, pointer, ctypes.c_int64, number, number, pointer)
    elif engine_for(torch.device("cpu")) is Engine.COMPILED:
        warn_of_missing_kernels()
    return library


class Kernel:
    """Matrix-free, with as many threads as PyTorch uses. Its only work space is one padded copy of an image."""

    def __init__(self, rays: Rays, dtype: torch.dtype) -> None:
        library = load_library()
        if library is None:
            raise ImportError("the compiled kernel is missing; build it: python setup.py build_ext --inplace")
        self.image_shape, self.sinogram_shape = rays.image_shape, rays.sinogram_shape
        self.project = library.project
        views, missing = len(rays.source), 3 - len(rays.image_shape)
        kind = _FLAT if missing else _UPRIGHT if rays.divergent and rays.upright else _FREE
        self.frames = np.zeros((views, 4, 3))
        self.frames[:, 0, missing:], self.frames[:, 1, missing:] = rays.source, rays.corner
        self.frames[:, 2 + missing :, missing:] = rays.steps
        lines = 0 if kind == _FREE else views * rays.detector_shape[-1]
        self.lines = np.empty(lines * library.line_bytes(), dtype=np.uint8)
        sizes = ((1,) * missing + size for size in (rays.detector_shape, rays.image_shape, rays.pixel_size))
        variant = 8 * dtype.itemsize, library.vector_bytes(), kind, rays.divergent
        self.scan = _Scan(*variant, rays.items, rays.views, *sizes, self.frames.ctypes.data, self.lines.ctypes.data)
        if lines:
            library.trace_from_above(ctypes.addressof(self.scan))

    @staticmethod
    def handles(image_shape: tuple[int, ...], device: torch.device) -> bool:
        wanted = engine_for(device) is Engine.COMPILED and max(image_shape) <= _LONGEST_SIDE
        return wanted and load_library() is not None

    def forward(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty((images.shape[0], *self.sinogram_shape))
        self._run(images, sinograms, _FORWARD)
        return sinograms

    def adjoint(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_empty((sinograms.shape[0], *self.image_shape))
        self._run(images, sinograms, _ADJOINT)
        return images

    def differentiate(self, images: Tensor) -> Tensor:
        """(images, 2, d, *sinogram_shape): the derivatives of each ray's sum by its source and by its bin's center."""
        derivatives = images.new_empty((images.shape[0], 2, len(self.image_shape), *self.sinogram_shape))
        self._run(images, derivatives, _DERIVATIVES)
        return derivatives

    def _run(self, images: Tensor, sinograms: Tensor, product: int) -> None:
        arrays = ctypes.addressof(self.scan), images.data_ptr(), sinograms.data_ptr()
        if self.project(*arrays, images.shape[0], product, torch.get_num_threads(), thread_pool()):
            size = math.prod(self.image_shape) * images.element_size() / 2**30
            raise MemoryError(f"the projector has no memory for a copy of the image ({size:.1f} GB); use fewer pixels")
