"""What the optional compiled CPU kernels share: their loading, and PyTorch's threads."""

import ctypes
import sys
from functools import cache
from pathlib import Path

import torch

SUFFIX = ".dll" if sys.platform == "win32" else ".so"  # as in setup.py; no Python version, since they serve all


def open_library(stem: Path, version: int) -> ctypes.CDLL | None:
    """None if the library was not built, or was built from another version of the source."""
    try:
        library = ctypes.CDLL(f"{stem}{SUFFIX}")
        return library if ctypes.c_int.in_dll(library, "interface_version").value == version else None
    except (OSError, ValueError):
        return None


@cache
def thread_pool() -> int | None:
    """The entry point of the OpenMP runtime that PyTorch has loaded. Without one a kernel uses one thread."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None
