"""Finding the build that suits this processor, and handing tensors to it."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.kernels.choice import Engine, engine_for, warn_of_missing_kernels
from lddmm_torch.kernels.native import open_library, thread_pool

INTERFACE_VERSION = 2
# The builds that a processor can run, by PyTorch's name for its instruction set, the fastest first.
BUILDS = {"AVX512": ("_warp_avx512", "_warp_avx2", "_warp"), "AVX2": ("_warp_avx2", "_warp")}

Pointer, Count = ctypes.c_void_p, ctypes.c_int64


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    """Fields of one type, for a `ctypes.Structure`."""
    return [(name, kind) for name in names.split()]


KIND = (("parallel", Pointer), *fields(Count, "threads bits ndim channels"))


def thread_count() -> int:
    return torch.get_num_threads() if thread_pool() else 1


def kind_of(image: Tensor) -> tuple[int | None, ...]:
    """The values of `KIND`, for an image (C, *shape)."""
    return thread_pool(), thread_count(), 8 * image.element_size(), image.ndim - 1, len(image)


def runnable_builds() -> tuple[str, ...]:
    return BUILDS.get(torch.backends.cpu.get_cpu_capability(), ("_warp",))


def _require_memory(succeeded: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    if not succeeded:
        raise MemoryError("The solve ran out of memory: bin the template and the detector, or use fewer particles.")
    return succeeded


@cache
def open_build(name: str) -> ctypes.CDLL | None:
    library = open_library(Path(__file__).with_name(name), INTERFACE_VERSION)
    if library is None:
        return None
    library.destroy.argtypes, library.destroy.restype = (Pointer,), None
    library.record_bytes.argtypes, library.record_bytes.restype = (Pointer,), Count
    pointers = {
        "create_warp": 2,
        "create_residual": 3,
        "evaluate": 4,
        "apply": 4,
        "transpose": 4,
        "solve": 3,
        "move": 1,
        "follow": 1,
        "splines": 1,
    }
    for symbol, count in pointers.items():
        function = getattr(library, symbol)
        function.argtypes, function.restype, function.errcheck = (Pointer,) * count, ctypes.c_bool, _require_memory
    return library


@cache
def load_library() -> ctypes.CDLL | None:
    library = next(filter(None, map(open_build, runnable_builds())), None)
    if library is None and engine_for(torch.device("cpu")) is Engine.COMPILED:
        warn_of_missing_kernels()
    return library


def library_for(array: Tensor) -> ctypes.CDLL | None:
    """The kernel, if it is built and can read this tensor's memory."""
    suits = type(array) is Tensor and array.is_cpu and array.dtype in (torch.float32, torch.float64)
    return load_library() if suits and engine_for(array.device) is Engine.COMPILED else None


class Lender:
    """Gives the addresses of contiguous tensors of one dtype, and keeps those alive as long as it lives."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.kept: list[Tensor] = []

    def __call__(self, array: Tensor | None) -> int | None:
        if array is None:
            return None
        if array.dtype != self.dtype or not array.is_cpu:
            array = array.to("cpu", self.dtype)
        self.kept.append(array.contiguous())
        return self.kept[-1].data_ptr()
