"""What `refine=True` adds to a solve in time, memory and quality. Each job runs in a process of its own."""

import json
import subprocess
import sys
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

import lddmm_torch as lt
from benchmark.scaling import Job
from benchmark.timing import peak_gb, timed
from lddmm_torch import datasets


def refining(quick: bool, data: Path | None = None) -> list[dict[str, Any]]:
    """A deformed object with a new, bright cube in it. The peak is that of the whole process, PyTorch included."""
    jobs = [Job(128, 2, 10), Job(128, 2, 90), Job(512, 2, 20), Job(64, 3, 12), Job(128, 3, 12)]
    rows = []
    for job in [Job(24, 2, 5)] if quick else jobs:
        command = [sys.executable, "-m", __name__, json.dumps(astuple(job))]
        done = subprocess.run(command, cwd=Path(lt.__file__).parents[1], check=True, stdout=subprocess.PIPE)
        rows.append(json.loads(done.stdout))
    return rows


def _measure(job: Job) -> dict[str, Any]:
    template, target = datasets.random_pair((job.size,) * job.ndim, seed=1)
    target[(slice(job.size * 3 // 8, job.size // 2),) * job.ndim] = target.max()
    projector = job.projector()
    sinogram = datasets.add_noise(projector(target).numpy(), 0.02)
    solve_seconds = timed(lambda: lt.reconstruct(template, sinogram, projector))[0]
    seconds, result = timed(lambda: lt.reconstruct(template, sinogram, projector, refine=True))
    row: dict[str, Any] = {"image": "×".join([str(job.size)] * job.ndim), "views": job.views}
    row |= {"solve_seconds": solve_seconds, "refine_seconds": seconds - solve_seconds, "peak_gb": peak_gb()}
    for name in "image", "refined":
        error = np.asarray(result.intensity_scale * getattr(result, name)) - target
        row[f"{name}_psnr"] = float(10 * np.log10(target.max() ** 2 / np.mean(error**2)))
    return row


if __name__ == "__main__":
    print(json.dumps(_measure(Job(*json.loads(sys.argv[1])))))
