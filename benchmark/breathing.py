"""The program on a free-breathing scan of clinical size, from a DICOM folder to the trajectory, in its own process."""

import csv
import json
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.clinical import arguments, upsampled
from benchmark.scaling import _python
from benchmark.timing import timed
from lddmm_torch.app.patient.trajectories import AXES
from lddmm_torch.datasets import thorax
from lddmm_torch.datasets.breathing import Breathing, breathing_case
from lddmm_torch.datasets.patient_files import outlined, write_patient_files

_CLINICAL = 64, 600, (150, 512, 512), (384, 512)  # the drawn size, the views, the CT and the panel
_QUICK = 16, 6, (12, 20, 20), (15, 20)
_SECONDS = 60.0
_NOISE = 0.02  # of a line integral, on each pixel of the panel


def _write_inputs(
    folder: Path, size: int, breathing: Breathing, shape: tuple[int, ...], panel: tuple[int, ...]
) -> None:
    case, random = breathing_case(size, breathing), np.random.default_rng(0)
    shares = thorax.shares(case.template.shape)
    structures = [
        outlined(number, name, upsampled(share, shape), thorax.STRUCTURES[name][0])
        for number, (name, share) in enumerate(shares.items(), 1)
    ]
    views = upsampled(case.sinogram, panel)
    for view in views:
        view += _NOISE * random.standard_normal(panel, np.float32)
    pixel_size = tuple((thorax.EXTENT / shape).tolist())
    large = replace(case, template=upsampled(case.template, shape), sinogram=views, pixel_size=pixel_size)
    write_patient_files(folder, large, structures)


def breathing_scan(quick: bool) -> list[dict[str, Any]]:
    """Time from start to exit, peak memory, and the tumor's error. CT and views are upsampled from the drawn thorax."""
    size, views, shape, panel = _QUICK if quick else _CLINICAL
    breathing = Breathing.at_random(views, 1, _SECONDS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_inputs(folder, size, breathing, shape, panel)
        options = *arguments(folder, panel), "series=scan", f"series.times=0:{breathing.times[-1]}:{views}"
        before = os.times()
        seconds, printed = timed(lambda: _python("-m", "benchmark.clinical", *options))
        cpu_seconds = sum(os.times()[2:4]) - sum(before[2:4])
        metrics = json.loads((folder / "run" / "metrics.json").read_text(encoding="utf-8"))
        with (folder / "run" / "trajectories.csv").open(encoding="utf-8") as file:
            rows = [row for row in csv.DictReader(file) if row["name"] == "GTV"]
    found, bars = (np.array([[row[f"{a}{kind}_mm"] for a in AXES] for row in rows], float) for kind in ("", "_error"))
    truth = (breathing.tracks(thorax.TUMOR[:, None])[..., 0] - thorax.TUMOR)[:, ::-1]
    return [
        {
            "image": "×".join(map(str, shape[::-1])),
            "views": f"{views} of {panel[1]}×{panel[0]}",
            "seconds": seconds,
            "cpu_seconds": cpu_seconds,
            "solve_seconds": metrics["solve_seconds"],
            "peak_gb": float(printed.splitlines()[-1]),
            "unmoved_mm": float(np.linalg.norm(truth, axis=1).mean()),
            "error_mm": float(np.linalg.norm(found - truth, axis=1).mean()),
            "least_covered": float((np.abs(found - truth) <= bars).mean(0).min()),
        }
    ]
