"""Small tensor habits that several packages share."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.kernels import tuned_for_cpu

ArrayLike = Tensor | np.ndarray | Sequence[Any]

CPU_CHUNK, GPU_CHUNK = 2**16, 2**21


def to_tensor(array: ArrayLike, device: torch.device | None = None) -> Tensor:
    """Accept any NumPy array: flipped, read-only or big-endian too. A tensor keeps its graph."""
    if not isinstance(array, Tensor):
        values = np.asarray(array)
        array = torch.from_numpy(np.array(values, dtype=values.dtype.newbyteorder("="), order="C"))
    return array if device is None else array.to(device)


def column(values: Sequence[float], like: Tensor) -> Tensor:
    """One number for each vector component, shaped to act on points (..., d, N)."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)[:, None]


def at_least_single(array: Tensor) -> Tensor:
    """Half precision cannot place a point within a pixel, and integers cannot be interpolated."""
    return array if array.dtype in (torch.float32, torch.float64) else array.float()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """`None` leaves their number as it is."""
    if count is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def chunk_size(device: torch.device) -> int:
    """So many points have temporaries that stay in a CPU's cache, or are small beside a GPU's memory."""
    return CPU_CHUNK if tuned_for_cpu(device) else GPU_CHUNK


def chunks(count: int, device: torch.device) -> Iterator[slice]:
    size = chunk_size(device)
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def join(parts: list[Tensor]) -> Tensor:
    """Undo `chunks` along the last axis."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def broadcast(first: Sequence[int], second: Sequence[int]) -> tuple[int, ...]:
    """The common shape of two sets of batch axes. `torch.broadcast_shapes` would spend a second on importing SymPy."""
    pairs = list(zip_longest(reversed(first), reversed(second), fillvalue=1))[::-1]
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(f"The batch axes {tuple(first)} and {tuple(second)} do not match: make them equal, or 1.")
    return tuple(b if a == 1 else a for a, b in pairs)


def random_signs(like: Tensor, seed: int) -> Tensor:
    """The same ±1 on every device, without touching the global generator."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return (2 * torch.randint(2, like.shape, generator=generator, device="cpu") - 1).to(like)
