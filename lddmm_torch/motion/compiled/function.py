"""A function of the unknowns that lives in the kernel."""

import copy
import ctypes
import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.kernels.library import Count, Pointer, fields
from lddmm_torch.optim.cg import KrylovSolutions, history_capacity
from lddmm_torch.optim.linear import Linear
from lddmm_torch.optim.quadratic import Request
from lddmm_torch.optim.recycling import RIDGE


class _System(ctypes.Structure):
    _fields_ = (
        *fields(ctypes.c_double, "shift damping tolerance negligible ridge"),
        *fields(Count, "max_iterations capacity ring_size"),
        *fields(Pointer, "metric rhs x ring"),
        *fields(Count, "added iterations"),
        ("decrease", ctypes.c_double),
    )


class CompiledFunction:
    """From x (size,) to an array of `shape`. It serves one Python thread at a time.

    `create` fills in the handle, and `needs` is what the kernel goes on using. With `solves`, it brings its own CG.
    """

    def __init__(
        self,
        library: ctypes.CDLL,
        create: Callable[[Any], object],
        size: int,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        needs: object = None,
        solves: bool = False,
    ) -> None:
        self.library, self.size, self.shape, self.dtype = library, size, shape, dtype
        self.needs, self.solves, self.handle = needs, solves, Pointer()
        create(ctypes.byref(self.handle))
        weakref.finalize(self, library.destroy, self.handle).atexit = False  # another thread may still be at work
        self.record_bytes = library.record_bytes(self.handle)

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        """The values (B, *shape) at x (B, size), and a function that gives the Jacobian."""
        library = self.library
        records = [torch.empty(self.record_bytes, dtype=torch.uint8, device="cpu") for _ in range(len(x))]
        values = self._each(library.evaluate, records, (self.size,), self.shape, x[:, None])[:, 0]
        jacobian = Linear(
            partial(self._each, library.apply, records, (self.size,), self.shape),
            partial(self._each, library.transpose, records, self.shape, (self.size,)),
            partial(self._solve, records[0]) if self.solves and len(x) == 1 else None,
        )
        return values, lambda: jacobian

    def _each(
        self,
        function: Callable[..., None],
        records: list[Tensor],
        old: tuple[int, ...],
        new: tuple[int, ...],
        stacks: Tensor,
    ) -> Tensor:
        count, depth = len(records), stacks.shape[1]
        stacks = self._readable(stacks, (count, depth, *old))
        results = stacks.new_empty((count, depth, *new))
        old_bytes, new_bytes = math.prod(old) * self.dtype.itemsize, math.prod(new) * self.dtype.itemsize
        for index in range(count * depth):
            arrays = stacks.data_ptr() + index * old_bytes, results.data_ptr() + index * new_bytes
            function(self.handle, records[index // depth].data_ptr(), *arrays)
        return results

    def _solve(self, record: Tensor, shift: float, metric: Tensor, rhs: Tensor, request: Request) -> KrylovSolutions:
        (limits,), recycler = request.limits, request.recycler
        rhs, metric = self._readable(rhs, (1, self.size)), self._readable(metric, (1, self.size))
        if recycler is not None and not request.adds:
            recycler = copy.deepcopy(recycler)
        x = torch.empty_like(rhs)
        system = _System(shift, sum(request.damping), limits.tolerance, limits.negligible, RIDGE)
        system.max_iterations = int(min(limits.max_iterations, 2**62))
        system.capacity = history_capacity(self.size, system.max_iterations)
        system.metric, system.rhs, system.x = metric.data_ptr(), rhs.data_ptr(), x.data_ptr()
        if recycler is not None:
            system.ring_size, system.added = recycler.ring.shape[1], recycler.added[0]
            recycler.ring = self._readable(recycler.ring, (1, system.ring_size, self.size))
            system.ring = recycler.ring.data_ptr()
        self.library.solve(self.handle, record.data_ptr(), ctypes.byref(system))
        if recycler is not None:
            recycler.added[0] = system.added
        return KrylovSolutions(x, [system.decrease], [system.iterations])

    def _readable(self, array: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The kernel checks no bounds, so everything that it gets passes through here."""
        if not (array.is_cpu and array.dtype == self.dtype and array.shape == shape):
            given = f"{array.dtype} {tuple(array.shape)} on {array.device}"
            raise ValueError(f"The compiled model needs {self.dtype} {shape} on the CPU, not {given}.")
        return array.contiguous()
