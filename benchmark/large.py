"""The program on a micro-CT scan of real size, from its files to the strain, in a process of its own."""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmark.scaling import _python
from benchmark.timing import peak_gb
from lddmm_torch import ParallelBeam, datasets
from lddmm_torch.app import cli
from lddmm_torch.datasets.press import draw_press, press_displacement
from lddmm_torch.datasets.simulation import project
from lddmm_torch.deformation.interpolation import upsample, upsampling_matrix
from lddmm_torch.io.slabs import write_slices
from lddmm_torch.io.stored import Frame

_VIEWS, _NOISE = 12, 0.02
_VOXEL_MM = 0.01
_AIR, _CONTRAST, _GRAIN = 8000, 30000, 2000  # in the template's 16 bits; the last is its noise


def _slices(small: np.ndarray, size: int) -> Iterator[np.ndarray]:
    volume, random = torch.from_numpy(small), np.random.default_rng(0)
    along = upsampling_matrix(size, len(small), 1, volume)
    assert along is not None
    for weights in along:
        plane = upsample(torch.tensordot(weights[weights != 0], volume[weights != 0], 1), (size, size)).numpy()
        noise = _GRAIN * random.standard_normal(plane.shape, np.float32)
        yield (_AIR + _CONTRAST * plane + noise).clip(0, 2**16 - 1).astype(np.uint16)


def _write_inputs(folder: Path, size: int, drawn: int, format: str) -> list[str]:
    """The pressed core, drawn on `drawn`³ voxels and enlarged. Returns the program's arguments."""
    template, target = draw_press(drawn)
    frame = Frame(Path("before.h5"), format, (size,) * 3, np.dtype(np.uint16), spacing=(_VOXEL_MM,) * 3)
    path = write_slices(folder / "before", _slices(template, size), frame)
    views = project(target, ParallelBeam(np.arange(_VIEWS) * 180 / _VIEWS, (drawn, drawn)), 1.0) * 3 / drawn
    np.save(folder / "views.npy", datasets.add_noise(upsample(torch.from_numpy(views), (size, size)).numpy(), _NOISE))
    files = {"data.template": path, "data.sinogram": folder / "views.npy", "hydra.run.dir": folder / "run"}
    return [*(f"{option}='{path.as_posix()}'" for option, path in files.items()), f"data.angles=0:180:{_VIEWS}"]


def _measure(size: int, drawn: int, format: str, *options: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        arguments = _write_inputs(Path(name), size, drawn, format)
        start = time.perf_counter()
        cpu_seconds, peak = map(float, _python("-m", __name__, *arguments, *options).splitlines()[-1].split())
        seconds = time.perf_counter() - start
        metrics = json.loads((Path(name) / "run" / "metrics.json").read_text(encoding="utf-8"))
        nodes = np.genfromtxt(Path(name) / "run" / "strain.tsv", delimiter="\t", names=True)
    nodes = nodes[nodes["returnStatus"] > 0]
    places, found, deviation = (np.stack([nodes[axis + kind] for axis in "ZYX"]) for kind in ("pos", "disp", "disp_sd"))
    true = size * press_displacement((places + 0.5) / size - 0.5)
    return {
        "template": f"{size}³, {format}",
        "solved_on": "×".join(map(str, metrics["resolution"]["solved_shape"])),
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "solve_seconds": metrics["solve_seconds"],
        "peak_gb": peak,
        "motion_voxels": float(np.linalg.norm(true, axis=0).mean()),
        "error_voxels": float(np.linalg.norm(found - true, axis=0).mean()),
        "covered": float(np.mean(np.abs(found - true) <= 1.645 * deviation)),
    }


def large_scan(quick: bool) -> list[dict[str, Any]]:
    """Time from start to exit, peak memory, and the displacement's error, with the share in its 90 % intervals.

    The template is a folder of 16-bit TIFF slices, noisy and with its air above 0. The run needs 4.5 GB of disk.
    """
    return [
        _measure(48, 32, "folder", "data.template_binning=3", "refine=false")
        if quick
        else _measure(1024, 256, "folder")
    ]


if __name__ == "__main__":
    cli.main()
    print(time.process_time(), peak_gb())
