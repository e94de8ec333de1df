"""Small tensor habits that several packages share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, wraps
from itertools import zip_longest
from typing import Any, ParamSpec

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.kernels import tuned_for_cpu

ArrayLike = Tensor | np.ndarray | Sequence[Any]

CPU_CHUNK, GPU_CHUNK = 2**16, 2**21
KEPT_CONSTANTS = 64  # of each kind; a solve needs about 20

P = ParamSpec("P")


def to_tensor(array: ArrayLike, device: torch.device | None = None) -> Tensor:
    """Accept any NumPy array: flipped, read-only or big-endian too. A tensor keeps its graph."""
    if not isinstance(array, Tensor):
        values = np.asarray(array)
        array = torch.from_numpy(np.array(values, dtype=values.dtype.newbyteorder("="), order="C"))
    return array if device is None else array.to(device)


def to_numpy(array: Any) -> np.ndarray:
    """Accept a tensor too: on any device, with a graph, or in bfloat16, which NumPy lacks."""
    if not isinstance(array, Tensor):
        return np.asarray(array)
    return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)


def constant(build: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Keep what `build(*settings, like)` makes for each dtype and device, so that it is built and uploaded once.

    Nothing may change such a tensor in place.
    """

    @lru_cache(KEPT_CONSTANTS)
    def kept(settings: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return build(*settings, torch.empty((), dtype=dtype, device=device))  # type: ignore[arg-type,call-arg]

    @wraps(build)
    def get(*arguments: Any) -> Tensor:
        like = arguments[-1]
        # What is made while PyTorch traces or transforms a function belongs to that call alone.
        if torch.compiler.is_compiling() or type(like) is not Tensor or torch._C._are_functorch_transforms_active():
            return build(*arguments)  # type: ignore[call-arg]
        return kept(arguments[:-1], like.dtype, like.device)

    return get  # type: ignore[return-value]


def from_host(values: np.ndarray | Sequence[Any], like: Tensor) -> Tensor:
    """Numbers that Python or NumPy worked out, with the dtype and device of `like`."""
    array = np.array(values, dtype=np.float64 if like.dtype == torch.float64 else np.float32, order="C")
    return torch.from_numpy(array).to(like.device)


def to_host(array: Tensor) -> np.ndarray:
    """A small tensor in double precision, which not every device has."""
    return np.array(array.tolist(), dtype=np.float64).reshape(array.shape)


def column(values: Sequence[float], like: Tensor) -> Tensor:
    """One number for each vector component, shaped to act on points (..., d, N)."""
    return _column(tuple(values), like)


@constant
def _column(values: tuple[float, ...], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device=like.device)[:, None]


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The inner products (B, 1) of the rows of two (B, n), in one operation."""
    if len(first) == 1:  # a matrix product is several times slower on the CPU
        return torch.dot(first[0], second[0]).view(1, 1)
    return torch.bmm(first[:, None], second[:, :, None])[:, 0]


def at_least_single(array: Tensor) -> Tensor:
    """Half precision cannot place a point within a pixel, and integers cannot be interpolated."""
    return array if array.dtype in (torch.float32, torch.float64) else array.float()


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
