"""Case files: a whole problem in one `.npz`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lddmm_torch._atomic import atomic_path
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, VectorBeam


@dataclass(frozen=True, eq=False)
class Case:
    """A template, a sinogram and how it was measured; `target` is the truth, for scoring only."""

    template: np.ndarray
    sinogram: np.ndarray
    geometry: ParallelBeam | FanBeam | ConeBeam | VectorBeam
    pixel_size: float | tuple[float, ...] = 1.0
    target: np.ndarray | None = None
    weights: np.ndarray | None = None
    description: str = ""


def read_case(path: str | Path) -> Case:
    """Read a case file."""
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    sinogram = arrays["sinogram"]

    def setting(name: str, default: float):  # type: ignore[no-untyped-def]
        value = np.asarray(arrays.get(name, default), dtype=float).ravel().tolist()
        return value[0] if len(value) == 1 else tuple(value)

    shape = sinogram.shape[1] if sinogram.ndim == 2 else sinogram.shape[1:]
    detector = setting("detector_spacing", 1.0), setting("detector_offset", 0.0)
    geometry: ParallelBeam | FanBeam | ConeBeam
    if "source_distance" in arrays:
        distances = float(arrays["source_distance"]), float(arrays["detector_distance"])
        geometry = (FanBeam if sinogram.ndim == 2 else ConeBeam)(arrays["angles_deg"], shape, *distances, *detector)
    else:
        geometry = ParallelBeam(arrays["angles_deg"], shape, *detector)
    description = str(arrays.get("description", Path(path).name))
    return Case(
        arrays["template"],
        sinogram,
        geometry,
        setting("pixel_size", 1.0),
        arrays.get("target"),
        arrays.get("weights"),
        description,
    )


def write_case(path: str | Path, case: Case) -> Path:
    """Write a case file."""
    values = {
        name: getattr(case, name) for name in ("template", "sinogram", "pixel_size", "target", "weights", "description")
    }
    for name in ("angles_deg", "detector_spacing", "detector_offset", "source_distance", "detector_distance"):
        values[name] = getattr(case.geometry, name, None)
    with atomic_path(path) as scratch:
        np.savez_compressed(scratch, **{name: value for name, value in values.items() if value is not None})
    return Path(path)
