"""The program at clinical size, from a DICOM folder to moved contours, in a process of its own."""

import json
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import interpolate

from benchmark.scaling import _python
from benchmark.timing import peak_gb
from lddmm_torch import datasets, io
from lddmm_torch.app import cli
from lddmm_torch.datasets import thorax
from lddmm_torch.datasets.patient_files import outlined, write_patient_files
from lddmm_torch.datasets.simulation import project
from lddmm_torch.io.radiotherapy import read_structures
from lddmm_torch.io.radiotherapy.structures import Structure

_CLINICAL = (150, 512, 512), (768, 1024)  # the CT and the panel
_QUICK = (15, 24, 24), (18, 24)
_PHASES = [1, 6]  # of the real thorax: breathed in, and out
_IN_BEAM_MM = 85  # from the isocenter along the axis; landmarks beyond are not scored
_NOISE = 0.02


@dataclass(frozen=True)
class _Anatomy:
    """A small case without noise, each structure's share of its voxels, and landmarks (2, N, 3) before and after."""

    case: io.Case
    shares: dict[str, np.ndarray]
    landmarks: np.ndarray


def _drawn(size: int) -> _Anatomy:
    case = datasets.load_case("thorax", size=size, noise=0)
    shape = case.template.shape
    points = thorax.landmarks()
    places = np.stack([points, thorax.to_treatment(points)]).swapaxes(1, 2)
    return _Anatomy(
        replace(case, description="drawn"), thorax.shares(shape), (places / thorax.EXTENT + 0.5) * shape - 0.5
    )


def _real(path: Path) -> _Anatomy:
    with np.load(path) as file:
        volumes, landmarks, voxel_size = file["volumes"][_PHASES], file["landmarks"][_PHASES], file["voxel_size"]
    # The file's slices run to the feet.
    volumes, landmarks[..., 0] = volumes[:, ::-1], volumes.shape[1] - 1 - landmarks[..., 0]
    template, target = (thorax.WATER * (1 + volumes / 1000).clip(0)).astype(np.float32)
    geometry = thorax.scanner(np.arange(0, 180, 18), 128)
    views = project(ndimage.zoom(target, 2, grid_mode=True, mode="nearest"), geometry, (voxel_size / 2).tolist())
    dense = volumes[0] > -500
    body = np.stack([ndimage.binary_fill_holes(part) for part in dense])
    masks = {"Body": body, "Lungs": body & ~dense, "Bones": volumes[0] > 150}
    case = io.Case(template, views, geometry, tuple(voxel_size.tolist()), description="real", isocenter=(0, 0, 0))
    return _Anatomy(case, {name: mask.astype(np.float32) for name, mask in masks.items()}, landmarks)


def upsampled(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    mode = "trilinear" if len(shape) == 3 else "bilinear"
    stack = torch.from_numpy(array).float().reshape(1, -1, *array.shape[-len(shape) :])
    return interpolate(stack, shape, mode=mode).reshape(*array.shape[: -len(shape)], *shape).numpy()


def _write_inputs(folder: Path, anatomy: _Anatomy, shape: tuple[int, ...], panel: tuple[int, ...]) -> np.ndarray:
    """Returns where the landmarks in the beam should arrive, in voxels of the CT."""
    case, zoom = anatomy.case, np.divide(shape, anatomy.case.template.shape)
    middle = (np.array(case.template.shape) - 1) / 2
    heights = ((anatomy.landmarks[1] - middle) * case.pixel_size - case.isocenter)[:, 0]
    before, after = (anatomy.landmarks[:, np.abs(heights) <= _IN_BEAM_MM] + 0.5) * zoom - 0.5
    structures = [Structure(1, "Landmarks", marks=tuple(before[:, None]), kind="MARKER")]
    for name, share in anatomy.shares.items():
        structures.append(outlined(len(structures) + 1, name, upsampled(share, shape)))
    views = datasets.add_noise(upsampled(case.sinogram, panel), _NOISE)
    pixel_size = tuple((case.pixel_size / zoom).tolist())
    large = replace(case, template=upsampled(case.template, shape), sinogram=views, pixel_size=pixel_size)
    write_patient_files(folder, large, structures)
    return after


def arguments(folder: Path, panel: tuple[int, ...]) -> list[str]:
    files = {
        "data.template": "ct",
        "data.sinogram": "views.npy",
        "data.angles": "angles.txt",
        "patient.plan": "plan.dcm",
        "patient.structures": "structures.dcm",
        "hydra.run.dir": "run",
    }
    return [
        *(f"{option}='{(folder / name).as_posix()}'" for option, name in files.items()),
        "geometry=cone",
        f"geometry.source_distance={thorax.SOURCE_DISTANCE}",
        f"geometry.detector_distance={thorax.DETECTOR_DISTANCE}",
        f"geometry.detector_spacing={thorax.PANEL_WIDTH / panel[1]}",
    ]


def _measure(anatomy: _Anatomy, shape: tuple[int, ...], panel: tuple[int, ...], *options: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = _write_inputs(folder, anatomy, shape, panel)
        start = time.perf_counter()
        printed = _python("-m", __name__, *arguments(folder, panel), *options)
        seconds = time.perf_counter() - start
        metrics = json.loads((folder / "run" / "metrics.json").read_text(encoding="utf-8"))

        def landmark_error(structures: str, images: str) -> float:
            image = io.read_image(folder / images)
            found = np.concatenate(read_structures(folder / structures, image).structures[0].marks)
            return float(np.linalg.norm((found - truth) * image.pixel_size, axis=1).mean())

        return {
            "anatomy": anatomy.case.description,
            "image": "×".join(map(str, shape[::-1])),
            "views": f"{len(anatomy.case.sinogram)} of {panel[1]}×{panel[0]}",
            "seconds": seconds,
            "solve_seconds": metrics["solve_seconds"],
            "peak_gb": float(printed.splitlines()[-1]),
            "unmoved_mm": landmark_error("structures.dcm", "ct"),
            "error_mm": landmark_error("run/warped_structures.dcm", "run/reconstruction"),
            "min_jacobian": metrics["min_jacobian"],
        }


def clinical_size(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """Time from start to exit, peak memory, and the error of landmarks that travel in the structure set.

    CT and views are upsampled: from the real thorax `patients/breathing.npz` if `data` has it, else from the drawn one.
    """
    if quick:
        return [_measure(_drawn(24), *_QUICK, "refine=false", "regularizer.weight=100")]
    real = None if data is None else data / "patients" / "breathing.npz"
    return [_measure(_real(real) if real and real.exists() else _drawn(128), *_CLINICAL)]


if __name__ == "__main__":
    cli.main()
    print(peak_gb())
