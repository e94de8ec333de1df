"""Measure speed and accuracy on this machine.

    python -m experiments.benchmark [parts=[NAME,...]] [out=DIR] [data=DIR] [other=DIR] [device=cuda] [quick=true]

The parts are scaling (the default), refining, release, clinical, breathing and large for time and memory; rivals,
motion, helsinki, materials, patients and series for accuracy; and device and launches for a GPU. `data` is the
folder that docs/reference/data.md describes. `other` is a checkout with built kernels, which the part release times
beside this one.
"""

import platform
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from benchmark import accuracy, patients, scaling, series
from benchmark.breathing import breathing_scan
from benchmark.clinical import clinical_size
from benchmark.devices import compare_devices
from benchmark.large import large_scan
from benchmark.launches import count_launches
from benchmark.materials import materials
from benchmark.motion import known_motion
from benchmark.refining import refining
from benchmark.rivals import compare_methods
from lddmm_torch.app.errors import one_line_errors
from lddmm_torch.app.settings import choose_device
from lddmm_torch.app.tables import write_table, write_text
from lddmm_torch.report.kernels import describe_kernels


@dataclass
class Options:
    parts: list[str] = field(default_factory=lambda: ["scaling"])
    out: Path = Path("outputs/benchmark")
    data: Path | None = None
    other: Path | None = None
    device: str = "auto"
    quick: bool = False  # tiny sizes, to check that it runs


def hardware(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    kernels = "; ".join(f"{part} {how}" for part, how in describe_kernels(torch.device("cpu")).items())
    gpu = f"; {torch.cuda.get_device_name(device)}: {describe_kernels(device)['warp']}" if device.type == "cuda" else ""
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}; {kernels}{gpu}"


def run(options: Options) -> None:
    """Print each part's table as it ends, and write it as Markdown and CSV."""
    quick, data, device = options.quick, options.data, choose_device(options.device)
    parts: dict[str, Callable[[], list[dict[str, Any]]]] = {
        "scaling": lambda: scaling.scaling(quick),
        "helsinki": lambda: accuracy.helsinki((data or Path()) / "scans", quick),
        "rivals": lambda: compare_methods(quick, data),
        "materials": lambda: materials(data),
        "motion": lambda: known_motion(quick, data),
        "release": lambda: scaling.beside(quick, options.other),
        "patients": lambda: patients.track_patients(quick, data),
        "clinical": lambda: clinical_size(quick, data),
        "breathing": lambda: breathing_scan(quick),
        "large": lambda: large_scan(quick),
        "refining": lambda: refining(quick, data),
        "series": lambda: series.series_times(quick, data),
        "device": lambda: compare_devices(quick, device),
        "launches": lambda: count_launches(quick, device),
    }
    if unknown := [name for name in options.parts if name not in parts]:
        raise ValueError(f"There is no part {unknown[0]}; choose from {', '.join(parts)}.")
    if data is not None and not data.is_dir():
        raise FileNotFoundError(f"data={data} is not a folder; give the one that holds cases/ and scans/.")
    print(hardware(device), flush=True)
    write_text(options.out / "hardware.txt", hardware(device))
    for name in options.parts:
        print(f"\n{name}\n", flush=True)
        print(write_table(options.out / name, parts[name]()), flush=True)


def main() -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(__doc__)
        return
    with one_line_errors():
        options: Any = OmegaConf.to_object(OmegaConf.merge(Options, OmegaConf.from_cli()))
        run(options)
