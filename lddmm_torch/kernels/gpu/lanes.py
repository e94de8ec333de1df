"""Launching a kernel over the points of all items, and vectors as tuples with one block for each component."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

GPU_BLOCK = 128  # a lane for each thread of four warps
INTERPRETER_BLOCK = 2**15  # the interpreter's cost is by the block


def kernel(function: Callable[..., None]) -> Any:
    """Compiled once for all sizes, so that a solve's levels and the check at first use share one binary."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is not tl.constexpr])


def launch(function: Any, items: int, count: int, *arguments: Any) -> None:
    """Run `function(lanes, count, *arguments, BLOCK)` with `count` lanes for each item. The first is a tensor."""
    if lanes := items * count:
        block = min(triton.next_power_of_2(lanes), INTERPRETER_BLOCK) if triton.knobs.runtime.interpret else GPU_BLOCK
        with torch.cuda.device(arguments[0].device if arguments[0].is_cuda else -1):
            function[(triton.cdiv(lanes, block),)](lanes, count, *arguments, block)


def shared(array: Tensor, items: int) -> tuple[Tensor, int]:
    """A contiguous array, without the copies of an expanded one, and how many of the `items` share each of its own."""
    array = array[:1] if array.stride(0) == 0 else array
    return array.contiguous(), items // len(array)


def three(shape: Sequence[int]) -> tuple[int, ...]:
    return (1, *shape)[-3:]


@triton.jit
def own_lanes(lanes: tl.tensor, count: tl.tensor, BLOCK: tl.constexpr) -> tuple:
    """Each lane's item, its place within that, and whether it is in use."""
    lane = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    item = lane // count
    return item, lane - item * count, lane < lanes


@triton.jit
def box(depth: tl.tensor, height: tl.tensor, width: tl.tensor, D: tl.constexpr) -> tuple:
    """The sizes and the strides of an array's D axes, and the number of its cells."""
    row = width.to(tl.int64)
    plane = row * height
    sizes, strides = (height, width), (row, row // row)
    if D == 3:
        sizes, strides = (depth, height, width), (plane, row, row // row)
    return sizes, strides, plane * depth


@triton.jit
def load_vector(
    array: tl.tensor, index: tl.tensor, place: tl.tensor, count: tl.tensor, live: tl.tensor, D: tl.constexpr
) -> tuple:
    """From `array` (..., D, count), whose leading axes have the flat `index`."""
    vector = ()
    for axis in tl.static_range(D):
        vector += (tl.load(array + ((index * D + axis) * count + place), live, 0.0),)
    return vector


@triton.jit
def store_vector(
    array: tl.tensor,
    index: tl.tensor,
    place: tl.tensor,
    count: tl.tensor,
    live: tl.tensor,
    vector: tl.tuple,
    D: tl.constexpr,
) -> None:
    for axis in tl.static_range(D):
        tl.store(array + ((index * D + axis) * count + place), vector[axis], live)


@triton.jit
def add_multiple(vector: tl.tuple, factor: tl.tensor, other: tl.tuple, D: tl.constexpr) -> tuple:
    total = ()
    for axis in tl.static_range(D):
        total += (vector[axis] + factor * other[axis],)
    return total
