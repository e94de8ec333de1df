"""A device's kernels beside our plain PyTorch on that device, and beside the projectors of ASTRA and torch-radon."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

import lddmm_torch as lt
from benchmark.launches import counted, using_kernels
from benchmark.scaling import Job
from benchmark.timing import in_turns
from lddmm_torch.kernels.choice import Engine, engine_for

Run = Callable[[], Tensor]
ITEMS = 64  # of the batch of solves


def _operations(job: Job, items: int, device: torch.device) -> Iterator[tuple[str, Run, dict[str, Run]]]:
    """Each with its name, and with the same by other libraries."""
    template, sinogram, truth = (torch.from_numpy(array).to(device) for array in job.data())
    projector, generator = job.projector(), torch.Generator().manual_seed(0)
    velocity = 0.03 * torch.randn(2, job.ndim, *[8] * job.ndim, generator=generator).to(device)
    installed = [name for name in ("astra", "torch_radon") if device.type == "cuda" and find_spec(name)]
    rivals = {name: projector._with(backend=name) for name in installed}

    def training_step(pde: str) -> Tensor:
        moved = lt.Warp(template.shape, pde)(template, velocity.requires_grad_())
        return torch.autograd.grad((moved - truth).square().sum(), velocity)[0]

    yield "projection", partial(projector, template), {name: partial(p, template) for name, p in rivals.items()}
    backs: dict[str, Run] = {name: partial(p.adjoint, sinogram) for name, p in rivals.items()}
    yield "back-projection", partial(projector.adjoint, sinogram), backs
    if job.size <= 128:  # beyond that, plain PyTorch's graph outgrows most devices
        for pde in "transport", "continuity":
            yield f"{pde} and its gradient", partial(training_step, pde), {}
    yield "default solve", lambda: lt.reconstruct(template, sinogram, projector).image, {}
    if items > 1:
        shares = torch.linspace(0.5, 1, items, device=device).view(-1, *[1] * job.ndim)
        sinograms = sinogram + (1 - shares) * projector(template - truth)
        yield f"{items} default solves", lambda: lt.reconstruct(template, sinograms, projector).image, {}


def _warm_and_timed(run: Run, device: torch.device, seconds: float) -> tuple[Tensor, float]:
    """The result, and the median milliseconds of the runs after it."""

    def finished() -> Tensor:
        result = run()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return result

    return finished(), 1e3 * in_turns([finished], 20, seconds)[0]


def compare_devices(quick: bool, device: torch.device) -> list[dict[str, Any]]:
    """In float32. `difference` is relative to the result of plain PyTorch."""
    rows, measure = [], partial(_warm_and_timed, device=device, seconds=0 if quick else 2)
    jobs = {Job(24, 2, 5): 1} if quick else {Job(128, 2, 6): ITEMS, Job(64, 3, 12): 1, Job(256, 3, 10): 1}
    for job, items in jobs.items():
        for name, run, rivals in _operations(job, items, device):
            with using_kernels("off"):
                expected, plain = measure(run)
            found, ours = measure(run)
            row = {"image": "×".join([str(job.size)] * job.ndim), "views": job.views, "operation": name}
            row |= {"difference": float((found - expected).norm() / expected.norm())}
            row |= {"kernels_ms": ours, "plain_ms": plain, "speedup": plain / ours}
            row |= {f"{library}_ms": measure(other)[1] for library, other in rivals.items()}
            rows.append(row | (counted(run, device) if engine_for(device) is Engine.TRITON else {}))
    return rows
