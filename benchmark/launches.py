"""What a solve asks of a GPU: launches, and the times that the host waits for it. They can be counted on a CPU."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import lddmm_torch as lt
from benchmark.scaling import Job
from lddmm_torch.kernels.choice import Engine, engine_for
from lddmm_torch.tomography.linear import _project

_NO_LAUNCH = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh", "_local_scalar_dense"}
_READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "numpy", "cpu", "nonzero"}


def using_kernels(mode: str) -> AbstractContextManager[Any]:
    return mock.patch.dict(os.environ, LDDMM_KERNELS=mode)


class _Operations(TorchDispatchMode):
    def __init__(self, counts: dict[str, int]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        if name == "project":
            with self:
                return _project(*args)
        self.counts["launches"] += not function.is_view and name not in _NO_LAUNCH
        self.counts["uploads"] += name == "lift_fresh"
        return function(*args, **(kwargs or {}))


class _Reads(TorchFunctionMode):
    def __init__(self, counts: dict[str, int]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["waits"] += function.__name__ in _READS
        return function(*args, **(kwargs or {}))


def counted(run: Callable[[], object], device: torch.device) -> dict[str, int]:
    """Launches, those of Triton among them, and the host's reads and uploads. An operation is one launch."""
    counts = dict.fromkeys(("launches", "of_triton", "waits", "uploads"), 0)

    def launch(original: Callable[..., None], *arguments: Any) -> None:
        counts["launches"] += 1
        counts["of_triton"] += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction():  # the interpreter has operations of its own
            original(*arguments)

    with ExitStack() as stack:
        if engine_for(device) is Engine.TRITON:
            from lddmm_torch.kernels.gpu import flow, joseph, spline

            for module in flow, joseph, spline:
                stack.enter_context(mock.patch.object(module, "launch", partial(launch, module.launch)))
        with _Operations(counts), _Reads(counts):
            run()
    return counts


def count_launches(quick: bool, device: torch.device) -> list[dict[str, Any]]:
    """Of a second solve, by plain PyTorch and by Triton. On the CPU that needs TRITON_INTERPRET=1."""
    job, rows = Job(4, 2, 2) if quick else Job(128, 2, 6), []
    template, sinogram, _ = (torch.from_numpy(array).to(device) for array in job.data())
    solves: dict[str, dict[str, Any]] = {"default": {}, "weight=300": {"weight": 300}}
    if quick:
        solves = {
            "one step": {
                "weight": 1e5,
                "affine": False,
                "solver": lt.GaussNewton(max_iterations=1, max_cg_iterations=1),
            }
        }
    for name, options in solves.items():
        for kernels, mode in ("plain", "device"), ("triton", "triton"):
            solve = partial(lt.reconstruct, template, sinogram, job.projector(), **options)
            with using_kernels(mode):
                steps = sum(step.cg_iterations for step in solve().history)
                rows.append({"solve": name, "kernels": kernels, "cg_steps": steps, **counted(solve, device)})
    return rows
