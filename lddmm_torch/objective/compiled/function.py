"""A function of the unknowns that lives in the kernel."""

import ctypes
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.objective.compiled.library import Count, Lender, Pointer, fields
from lddmm_torch.objective.linear import Linear
from lddmm_torch.optim.cg import KrylovSolution, history_capacity


class _System(ctypes.Structure):
    _fields_ = (
        *fields(Count, "max_iterations capacity"),
        *fields(ctypes.c_double, "tolerance negligible"),
        *fields(Pointer, "diagonal metric rhs x"),
        ("decrease", ctypes.c_double),
        ("iterations", Count),
    )


class CompiledFunction:
    """From x (size,) to an array of `shape`. It serves one Python thread at a time.

    `create` fills in the handle, and `needs` is what the kernel goes on using. With `solves`, a Jacobian brings its own CG.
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
        count, *shape = stack.shape
        if tuple(shape) != old:
            raise ValueError(f"Expected a stack of arrays of the shape {old}, not {tuple(stack.shape)}.")
        lend, results = Lender(self.dtype), torch.empty(count, *new, dtype=self.dtype, device="cpu")
        given, found = lend(stack) or 0, results.data_ptr()
        for item in range(count):
            offsets = (item * array.numel() // count * self.dtype.itemsize for array in (stack, results))
            function(self.handle, record.data_ptr(), given + next(offsets), found + next(offsets))
        return results

    def _solve(
        self,
        record: Tensor,
        diagonal: Tensor,
        metric: Tensor,
        rhs: Tensor,
        tolerance: float,
        max_iterations: int,
        negligible: float,
    ) -> KrylovSolution:
        if not diagonal.shape == metric.shape == rhs.shape == (self.size,):
            raise ValueError(f"Expected vectors of {self.size} numbers, not {tuple(rhs.shape)}.")
        lend, x = Lender(self.dtype), torch.empty(self.size, dtype=self.dtype, device="cpu")
        limits = max_iterations, history_capacity(self.size, max_iterations), tolerance, negligible
        system = _System(*limits, *map(lend, (diagonal, metric, rhs, x)))
        self.library.solve(self.handle, record.data_ptr(), ctypes.byref(system))
        return KrylovSolution(x, system.decrease, system.iterations)
