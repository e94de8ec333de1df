"""Another device's agreement with the CPU, and its times."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import lddmm_torch as lt
from benchmark.scaling import Job
from benchmark.timing import least_seconds


def _outputs(job: Job, device: torch.device) -> dict[str, tuple[Tensor, float]]:
    template, sinogram, _ = (torch.from_numpy(array).to(device) for array in job.data())
    generator, projector = torch.Generator().manual_seed(0), job.projector()
    velocity = 0.03 * torch.randn(2, job.ndim, *[8] * job.ndim, generator=generator).to(device)

    def gradient() -> Tensor:
        data = sinogram.clone().requires_grad_()
        return torch.autograd.grad(lt.reconstruct(template, data, projector, weight=300).image.square().sum(), data)[0]

    operations: dict[str, Callable[[], Tensor]] = {
        "projection": partial(projector, template),
        "back-projection": partial(projector.adjoint, sinogram),
        "transport": partial(lt.Warp(template.shape), template, velocity),
        "continuity": partial(lt.Warp(template.shape, "continuity"), template, velocity),
        "solve": lambda: lt.reconstruct(template, sinogram, projector, weight=300).image,
        "solve and its gradient": gradient,
    }
    return {name: _warm_and_timed(run) for name, run in operations.items()}


def _warm_and_timed(run: Callable[[], Tensor]) -> tuple[Tensor, float]:
    """Copying to the CPU waits for the device."""
    return run().cpu(), least_seconds(lambda: run().cpu(), 1)


def compare_devices(quick: bool, device: torch.device) -> list[dict[str, Any]]:
    """The relative difference and both times of each operation, in float32."""
    rows = []
    for job in [Job(24, 2, 5)] if quick else [Job(128, 2, 12), Job(512, 2, 20), Job(64, 3, 12)]:
        here, there = _outputs(job, torch.device("cpu")), _outputs(job, device)
        for name, (expected, seconds) in here.items():
            difference = float((there[name][0] - expected).norm() / expected.norm())
            figures = {"difference": difference, "cpu_ms": 1e3 * seconds, "device_ms": 1e3 * there[name][1]}
            rows.append({"image": "×".join([str(job.size)] * job.ndim), "operation": name, **figures})
    return rows
