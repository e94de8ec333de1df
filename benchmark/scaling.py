"""Time and peak memory of whole solves, each in a process of its own, and the cost of one Hessian product."""

import json
import math
import subprocess
import sys
import tempfile
import time
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import lddmm_torch as lt
from benchmark.timing import in_turns, least_seconds, peak_gb
from lddmm_torch import datasets
from lddmm_torch.tensors import using_threads


@dataclass(frozen=True)
class Job:
    """A random object with 2 % noise: parallel beam in 2D, and in 3D cone beam with a detector 1.25 times as wide."""

    size: int
    ndim: int
    views: int
    pde: str | None = None  # if given, the truth is the template under one smooth flow and this PDE

    def projector(self) -> lt.Projector:
        size, turns = self.size, np.arange(self.views) / self.views
        if self.ndim == 2:
            return lt.Projector(lt.ParallelBeam(180 * turns, size * 3 // 2), (size, size))
        return lt.Projector(lt.ConeBeam(195 * turns, (size * 5 // 4,) * 2, 3 * size, 1.5 * size, 1.5), (size,) * 3)

    def data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The template, the sinogram and the truth."""
        template, target = datasets.random_pair((self.size,) * self.ndim, seed=1)
        if self.pde:
            velocity = 0.05 * torch.randn(1, self.ndim, *[5] * self.ndim, generator=torch.Generator().manual_seed(0))
            grid = lt.Grid.of_image(template.shape)
            moved = lt.Deformation(
                grid, velocity, torch.zeros(self.ndim, self.ndim + 1), 0.25, 2, (16,) * self.ndim, True
            )
            target = moved.warp_image(template, pde=self.pde).numpy()
        return template, datasets.add_noise(self.projector()(target).numpy(), 0.02), target


def _solve(job: Job) -> dict[str, Any]:
    template, sinogram, target = job.data()
    start = time.perf_counter()
    result = lt.reconstruct(template, sinogram, job.projector(), pde=job.pde or "transport")
    seconds, peak = time.perf_counter() - start, peak_gb()
    gain = 20 * np.log10(np.linalg.norm(template - target) / np.linalg.norm(result.image.numpy() - target))
    labels = {"image": "×".join([str(job.size)] * job.ndim), "views": job.views, "pde": job.pde}
    figures = {"seconds": seconds, "peak_gb": peak, "psnr_gain": float(gain), "status": result.status}
    return labels | figures


def _python(*words: str, root: Path | None = None) -> str:
    root = root or Path(lt.__file__).parents[1]
    return subprocess.run([sys.executable, *words], cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout


def scaling(quick: bool) -> list[dict[str, Any]]:
    """Solves with all defaults. The peak is that of the whole process, PyTorch itself included."""
    plane, volume = Job(512, 2, 20), Job(128, 3, 12)
    jobs = [replace(plane, size=size) for size in (64, 128, 256, 512, 1024)]
    jobs += [Job(256, 2, views) for views in (5, 18, 50, 180)]
    jobs += [Job(32, 3, 12), Job(64, 3, 12), volume, replace(volume, views=20), Job(256, 3, 20)]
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


def compare_pdes(quick: bool) -> list[dict[str, Any]]:
    """Transport and continuity on the same object and motion."""
    jobs = [Job(32, 2, 5)] if quick else [Job(128, 2, 20), Job(512, 2, 20), Job(64, 3, 12), Job(128, 3, 12)]
    return _each_alone([replace(job, pde=pde) for job in jobs for pde in ("transport", "continuity")])


def compare_threads(quick: bool) -> list[dict[str, Any]]:
    """A 128³ solve with all of PyTorch's threads against one."""
    job, most = Job(32, 2, 5) if quick else Job(128, 3, 12), torch.get_num_threads()
    template, sinogram, _ = job.data()

    def solve(threads: int) -> None:
        with using_threads(threads):
            lt.reconstruct(template, sinogram, job.projector())

    one, many = in_turns([partial(solve, 1), partial(solve, most)], 1 if quick else 7, math.inf)
    return [
        {"threads": count, "seconds": seconds, "speedup": one / seconds} for count, seconds in ((1, one), (most, many))
    ]


def _each_alone(jobs: list[Job]) -> list[dict[str, Any]]:
    return [json.loads(_python("-m", __name__, json.dumps(astuple(job)))) for job in jobs]


def _hessian_product(job: Job) -> dict[str, Any]:
    (template, sinogram, _), projector = job.data(), job.projector()
    # Which iterate it is does not change the cost.
    result = lt.reconstruct(template, sinogram, projector, weight=100, callback=lambda _: True)
    iterate = result._solved().iterate()
    product = least_seconds(lambda: iterate.hessian(iterate.gradient), 10)
    floor = least_seconds(lambda: projector.adjoint(projector(result.image)), 10)
    figures = {"product_ms": 1e3 * product, "floor_ms": 1e3 * floor, "ratio": product / floor}
    return {"image": "×".join(map(str, template.shape)), "views": job.views, **figures}


@torch.no_grad()
def hessian_products(quick: bool) -> list[dict[str, Any]]:
    """One Gauss–Newton Hessian product against its floor, one forward and one back projection."""
    jobs = [Job(128, 2, 6), Job(128, 2, 20), Job(512, 2, 20), Job(256, 2, 180), Job(32, 3, 12), Job(128, 3, 12)]
    return [_hessian_product(job) for job in ([Job(32, 2, 5)] if quick else jobs)]


def whole_process(quick: bool) -> list[dict[str, Any]]:
    """The program on the hands, from start to exit, against importing PyTorch."""
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "import torch": ["-c", "import torch"],
            "+exp=hands": [
                "-c",
                "from lddmm_torch.app.cli import main; main()",
                "+exp=hands",
                f"hydra.run.dir={folder}",
            ],
        }
        times = {name: least_seconds(partial(_python, *words), 1 if quick else 5) for name, words in commands.items()}
    return [{"command": name, "seconds": t, "extra_seconds": t - times["import torch"]} for name, t in times.items()]


if __name__ == "__main__":
    print(json.dumps(_solve(Job(*json.loads(sys.argv[1])))))
