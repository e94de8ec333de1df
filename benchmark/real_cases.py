"""Cases whose template and truth are two real images, read from the benchmark's data folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

import lddmm_torch as lt
from benchmark import patients
from lddmm_torch import io
from lddmm_torch.app.quality import quality

Named = Iterator[tuple[str, io.Case]]
Scan = tuple[int, float, float]  # views, the degrees that they span, and the noise over the data's deviation

SCANS = ((5, 180, 0.01), (10, 180, 0.05), (30, 180, 0.01), (90, 180, 0.03))
FIRST_ANGLE = 3.0  # so that no ray runs along the pixels' rows
GOLDEN_ANGLE = 111.246  # between the first views of two frames
FAN_LENGTHS = ("detector_spacing", "detector_offset", "source_distance", "detector_distance")


def required(data: Path | None) -> Path:
    if data is None or not all((data / name).is_dir() for name in ("cases", "pairs", "measured", "patients")):
        raise ValueError("This part needs real images: give data=DIR, with cases/, pairs/, measured/ and patients/.")
    return data


def image_pairs(data: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted((data / "pairs").glob("*.npz")):
        with np.load(path) as file:
            yield path.stem, file["template"].astype("f4"), file["target"].astype("f4")


def pairs(data: Path, scans: Sequence[Scan] = SCANS, swapped: bool = False) -> Named:
    """Each pair in each scan. With `swapped`, its target serves as the template."""
    for name, *images in image_pairs(data):
        template, target = images[::-1] if swapped else images
        for scan in scans:
            yield f"{name}{' swapped' * swapped}, {scan[0]} views in {scan[1]}°", scanned(template, target, scan)


def scanned(template: np.ndarray, target: np.ndarray, scan: Scan) -> io.Case:
    """Parallel views of the target, simulated on a grid that is twice as fine."""
    views, span, noise = scan
    fine = torch.from_numpy(ndimage.zoom(target, 2, order=1, mode="nearest", grid_mode=True))
    geometry = lt.ParallelBeam(FIRST_ANGLE + np.arange(views) * span / views, 3 * len(target) // 2)
    clean = lt.Projector(geometry, fine.shape, 0.5)(fine).numpy()
    sinogram = clean + noise * clean.std() * np.random.default_rng(views).standard_normal(clean.shape, "f4")
    return io.Case(template, sinogram, geometry, (1.0, 1.0), target)


def few_views(scans: dict[str, np.ndarray], index: int, count: int, span: float, first: float | None = None) -> io.Case:
    """The measured views that are nearest to `count` even ones. Unless it is given, each object has its own `first`."""
    wanted = (index * GOLDEN_ANGLE if first is None else first) + np.arange(count) * span / count
    return _fan_case(scans, index, np.cos(np.radians(scans["angles_deg"][:, None] - wanted)).argmax(0))


def _fan_case(scans: dict[str, np.ndarray], index: int, views: np.ndarray) -> io.Case:
    sinogram, images = scans["sinogram"][index, views].astype("f4"), scans["reference"].astype("f4")
    lengths = {name: float(scans[name]) for name in FAN_LENGTHS}
    geometry = lt.FanBeam(scans["angles_deg"][views], sinogram.shape[-1], **lengths)
    return io.Case(images[0], sinogram, geometry, (float(scans["pixel_size"]),) * 2, images[index])


def projector_of(case: io.Case) -> lt.Projector:
    return lt.Projector(case.geometry, case.template.shape, case.pixel_size)


def solve(case: io.Case, weight: float | str = "auto", source: bool = False, **options: Any) -> lt.Result:
    return lt.reconstruct(case.template, case.sinogram, projector_of(case), weight=weight, source=source, **options)


def psnr(image: Any, case: io.Case) -> float:
    """Against the case's truth. A patient's CT is longer than the cone, so only the slices in the beam count."""
    heights = (np.arange(len(case.template)) - (len(case.template) - 1) / 2) * np.ravel(case.pixel_size)[0]
    seen = np.abs(heights) <= (patients.IN_BEAM if isinstance(case.geometry, lt.ConeBeam) else np.inf)
    return quality(np.asarray(image)[seen], np.asarray(case.target)[seen])["psnr"]
