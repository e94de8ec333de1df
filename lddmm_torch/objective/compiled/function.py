"""A function of the unknowns that lives in the kernel."""

import ctypes
import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.objective.compiled.library import Count, Pointer, fields
from lddmm_torch.objective.linear import Linear
from lddmm_torch.optim.cg import KrylovSolution, history_capacity
from lddmm_torch.optim.gauss_newton import Request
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
        """The value at x, and a function that gives the Jacobian."""
        library, record = self.library, torch.empty(self.record_bytes, dtype=torch.uint8, device="cpu")
        value = self._each(library.evaluate, record, (self.size,), self.shape, x[None])[0]
        jacobian = Linear(
            partial(self._each, library.apply, record, (self.size,), self.shape),
            partial(self._each, library.transpose, record, self.shape, (self.size,)),
            partial(self._solve, record) if self.solves else None,
        )
        return value, lambda: jacobian

    def _each(
        self, function: Callable[..., None], record: Tensor, old: tuple[int, ...], new: tuple[int, ...], stack: Tensor
    ) -> Tensor:
        count = stack.shape[0]
        stack = self._readable(stack, (count, *old))
        results = stack.new_empty((count, *new))
        old_bytes, new_bytes = math.prod(old) * self.dtype.itemsize, math.prod(new) * self.dtype.itemsize
        for item in range(count):
            function(
                self.handle,
                record.data_ptr(),
                stack.data_ptr() + item * old_bytes,
                results.data_ptr() + item * new_bytes,
            )
        return results

    def _solve(self, record: Tensor, shift: float, rhs: Tensor, request: Request) -> KrylovSolution:
        vector, recycler = (self.size,), request.recycler
        rhs, metric = self._readable(rhs, vector), self._readable(request.metric, vector)
        x = torch.empty_like(rhs)
        system = _System(shift, request.damping, request.tolerance, request.negligible, RIDGE)
        system.max_iterations = int(min(request.max_iterations, 2**62))
        system.capacity = history_capacity(self.size, system.max_iterations)
        system.metric, system.rhs, system.x = metric.data_ptr(), rhs.data_ptr(), x.data_ptr()
        if recycler is not None:
            system.ring_size, system.added = recycler.ring.shape[0], recycler.added
            recycler.ring = self._readable(recycler.ring, (system.ring_size, self.size))
            system.ring = recycler.ring.data_ptr()
        self.library.solve(self.handle, record.data_ptr(), ctypes.byref(system))
        if recycler is not None:
            recycler.added = system.added
        return KrylovSolution(x, system.decrease, system.iterations)

    def _readable(self, array: Tensor | float, shape: tuple[int, ...]) -> Tensor:
        """The kernel checks no bounds, so everything that it gets passes through here."""
        if not (isinstance(array, Tensor) and array.is_cpu and array.dtype == self.dtype and array.shape == shape):
            given = f"{array.dtype} {tuple(array.shape)} on {array.device}" if isinstance(array, Tensor) else array
            raise ValueError(f"The compiled model needs {self.dtype} {shape} on the CPU, not {given}.")
        return array.contiguous()
