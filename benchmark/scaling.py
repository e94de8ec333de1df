"""Time and peak memory of whole solves, each in a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lddmm_torch as lt
from benchmark.timing import least_seconds, peak_gb
from lddmm_torch import datasets


@dataclass(frozen=True)
class Job:
    """A random object with 2 % noise: parallel beam in 2D, and in 3D cone beam with a detector 1.25 times as wide."""

    size: int
    ndim: int
    views: int

    def projector(self) -> lt.Projector:
        size, turns = self.size, np.arange(self.views) / self.views
        if self.ndim == 2:
            return lt.Projector(lt.ParallelBeam(180 * turns, size * 3 // 2), (size, size))
        return lt.Projector(lt.ConeBeam(195 * turns, (size * 5 // 4,) * 2, 3 * size, 1.5 * size, 1.5), (size,) * 3)

    def data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The template, the sinogram and the truth."""
        template, target = datasets.random_pair((self.size,) * self.ndim, seed=1)
        return template, datasets.add_noise(self.projector()(target).numpy(), 0.02), target


def _solve(job: Job) -> dict[str, Any]:
    (template, sinogram, target), projector = job.data(), job.projector()
    start = time.perf_counter()
    result = lt.reconstruct(template, sinogram, projector)
    seconds, peak = time.perf_counter() - start, peak_gb()
    gain = 20 * np.log10(np.linalg.norm(template - target) / np.linalg.norm(result.image.numpy() - target))
    labels = {"image": "×".join([str(job.size)] * job.ndim), "views": job.views}
    figures = {"seconds": seconds, "peak_gb": peak, "psnr_gain": float(gain), "status": result.status}
    pair = least_seconds(lambda: projector.adjoint(projector(result.image)), 5)
    return labels | figures | {"projection_pairs": seconds / pair}


def _python(*words: str, root: Path | None = None) -> str:
    root = root or Path(lt.__file__).parents[1]
    return subprocess.run([sys.executable, *words], cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout


def scaling(quick: bool) -> list[dict[str, Any]]:
    """Solves with all defaults. The peak is that of the whole process, PyTorch itself included."""
    jobs = [Job(128, 2, 20), Job(512, 2, 20), Job(64, 3, 12), Job(128, 3, 12), Job(256, 3, 20)]
    return _each_alone([Job(32, 2, 5)] if quick else jobs)


def beside(quick: bool, other: Path | None) -> list[dict[str, Any]]:
    """Default solves of the same files by this checkout and by an `other`, in turns. Each is its process's second."""
    if other is None or not (other / "lddmm_torch").is_dir():
        raise ValueError("The part release needs other=DIR, a checkout of lddmm_torch.")
    rows = []
    for job in [Job(32, 2, 5)] if quick else [Job(128, 2, 20), Job(128, 3, 12)]:
        with tempfile.TemporaryDirectory() as folder:
            template, sinogram, _ = job.data()
            torch.save((template, sinogram, job.projector().geometry), path := Path(folder) / "job.pt")
            ours, theirs = (float(_python("-c", _TIMED, str(path), root=root)) for root in (None, other))
        image = "×".join(map(str, template.shape))
        rows.append({"image": image, "seconds": ours, "other_seconds": theirs, "ratio": ours / theirs})
    return rows


_TIMED = """
import sys, time, torch, lddmm_torch as lt
template, sinogram, geometry = torch.load(sys.argv[1], weights_only=False)
small = lt.Projector(lt.ParallelBeam([0, 60, 120], 48), (32, 32))
before, after = lt.datasets.random_pair((32, 32))
lt.reconstruct(before, small(after), small)
start = time.perf_counter()
lt.reconstruct(template, sinogram, lt.Projector(geometry, template.shape))
print(time.perf_counter() - start)
"""


def _each_alone(jobs: list[Job]) -> list[dict[str, Any]]:
    return [json.loads(_python("-m", __name__, json.dumps(astuple(job)))) for job in jobs]


if __name__ == "__main__":
    print(json.dumps(_solve(Job(*json.loads(sys.argv[1])))))
