"""How well landmarks and the geometry are recovered from the simulated views of an imperfect scanner."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import lddmm_torch as lt
from benchmark.timing import timed
from lddmm_torch import datasets
from lddmm_torch.app.quality import quality
from lddmm_torch.datasets import thorax
from lddmm_torch.datasets.simulation import Scanner
from lddmm_torch.separable import resize
from lddmm_torch.tomography import corrected_vectors

FIRST_SEED = 100
COLUMNS = 100  # of the panel
IN_BEAM = 85.0  # mm from the isocenter along the axis; other landmarks do not count
SHORT = 165.0  # mm, the length of a short template
BODY = 0.4 * thorax.WATER


@dataclass(frozen=True)
class Scene:
    """`states` index the volumes of `file`: the template's, then the patient's. Lengths are in mm."""

    file: str = "breathing"
    states: tuple[int, int] = (1, 6)
    views: int = 10
    arc: float = 180.0
    offset: float = 0.0
    isocenter: tuple[float, float, float] = (0.0, 0.0, 0.0)
    sag: float = 0.0  # the deviation of the panel's shift in each view, which the solve is not told
    short: bool = False
    couch: bool = True  # in the template
    scanner: Scanner = field(default_factory=Scanner)


EVERYTHING = Scene(isocenter=(0, 20, -40), sag=1, short=True, couch=False, scanner=Scanner(0.135, 0.2, 0.03))
SCENES = {
    "clean": Scene(),
    "two views": Scene(views=2),
    "follow-up": Scene("follow_up", (0, 1)),
    "scatter": Scene(scanner=Scanner(0.135)),
    "short template": Scene(short=True),
    "half fan": Scene(arc=360, offset=160, isocenter=(0, 30, -60)),
    "everything": EVERYTHING,
    "no motion": Scene(states=(3, 3)),
    "no motion, everything": replace(EVERYTHING, states=(3, 3)),
    "other phases, heavy scatter": Scene(states=(9, 4), views=8, arc=200, scanner=Scanner(0.5)),
    "other phases, 90°, hardening": Scene(states=(6, 0), views=6, arc=90, scanner=Scanner(0, 0.25, 0.05)),
}


@dataclass(frozen=True)
class Patient:
    """Two `volumes` in 1/mm, and the same `landmarks` (2, N, 3) in each, as voxel indices."""

    volumes: np.ndarray
    landmarks: np.ndarray
    voxel_size: np.ndarray


def track_patients(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """The scenes on the CTs in `data`/patients, or else on the drawn thorax, with no settings."""
    drawn = _drawn(32 if quick else 96) if quick or data is None else None
    rows = []
    for name, scene in ({"everything": EVERYTHING} if quick else SCENES).items():
        if drawn is None:
            assert data is not None
            rows.append({"scene": name, **_track(_load(data / "patients", scene), scene)})
        elif scene.file == "breathing":
            order = [0, int(scene.states[0] != scene.states[1])]
            patient = replace(drawn, volumes=drawn.volumes[order], landmarks=drawn.landmarks[order])
            rows.append({"scene": name, **_track(patient, scene)})
    return rows


def _load(folder: Path, scene: Scene) -> Patient:
    with np.load(folder / f"{scene.file}.npz") as file:
        volumes, landmarks = (file[key][list(scene.states)] for key in ("volumes", "landmarks"))
        return Patient((thorax.WATER * (1 + volumes / 1000).clip(0)).astype("f4"), landmarks, file["voxel_size"])


def _drawn(size: int) -> Patient:
    case, planned = thorax.thorax_case(size, np.zeros(1)), thorax.landmarks()
    voxel_size, middle = np.array(case.pixel_size), (np.array(case.template.shape) - 1) / 2
    landmarks = np.stack([planned.T, thorax.to_treatment(planned).T]) / voxel_size + middle
    return Patient(np.stack([case.template, np.asarray(case.target)]), landmarks, voxel_size)


def _track(patient: Patient, scene: Scene) -> dict[str, Any]:
    template, voxel_size = patient.volumes[0], patient.voxel_size
    geometry = thorax.scanner(np.arange(scene.views) * scene.arc / scene.views, min(COLUMNS, template.shape[-1]))
    geometry = replace(geometry, detector_offset=scene.offset)
    views = scene.scanner.measure(_integrals(patient, geometry, scene))
    cut = max(0, round((len(template) - SHORT / voxel_size[0]) / 2)) * scene.short
    template = (template if scene.couch else template * _body(template))[cut : len(template) - cut]
    projector = lt.Projector(geometry, template.shape, voxel_size.tolist(), isocenter=scene.isocenter)
    seconds, result = timed(partial(lt.reconstruct, template, views, projector))

    before, after = patient.landmarks - (cut, 0, 0)
    seen = np.abs(after[:, 0] - (len(template) - 1) / 2) * voxel_size[0] <= IN_BEAM
    moved = result.deformation.points_to_result(before).numpy()
    errors = [np.linalg.norm((points - after)[seen] * voxel_size, axis=1).mean() for points in (before, moved)]
    return {
        "before_mm": float(errors[0]),
        "after_mm": float(errors[1]),
        "least_jacobian": float(result.deformation.jacobian_determinant().min()),
        "seconds": seconds,
        "findings": ", ".join(f"{finding.name} {finding.size:.2g}" for finding in result.findings),
    }


def _integrals(patient: Patient, geometry: lt.ConeBeam, scene: Scene) -> Tensor:
    """Through the patient on a finer grid, so that the solve does not meet its own model."""
    zoom = np.ceil(patient.voxel_size / 2.6)
    fine = ndimage.zoom(patient.volumes[1], zoom, order=3, mode="nearest", grid_mode=True)
    projector = lt.Projector(geometry, fine.shape, (patient.voxel_size / zoom).tolist(), isocenter=scene.isocenter)
    sag = scene.sag * np.random.default_rng(0).standard_normal((scene.views, 2))
    return projector(torch.from_numpy(fine), corrected_vectors(geometry, shift=sag))


def _body(volume: np.ndarray) -> np.ndarray:
    """The largest thick piece of matter, with all that it encloses in each slice."""
    in_plane = np.ones((1, 3, 3), bool)
    pieces = ndimage.label(ndimage.binary_opening(ndimage.binary_fill_holes(volume > BODY, in_plane), in_plane))[0]
    largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    return ndimage.binary_dilation(largest, in_plane)


def refine_geometry(quick: bool, data: Path | None = None) -> list[dict[str, Any]]:
    """PSNR from 12 views with shifts of 2 bins and 1° of jitter, by the true, nominal and refined geometry."""
    rows = []
    for name, shape, geometry in _geometries(quick):
        seeds = range(FIRST_SEED, FIRST_SEED + (1 if quick else 6 if len(shape) == 2 else 2))
        true, nominal, refined = np.array([_jittered(shape, geometry, seed) for seed in seeds]).T
        means = {"true": float(true.mean()), "nominal": float(nominal.mean()), "refined": float(refined.mean())}
        rows.append({"scan": name, **means, "worst_loss": float((true - refined).max())})
    return rows


def _geometries(quick: bool) -> Iterator[tuple[str, tuple[int, ...], Any]]:
    size, half, whole = 64 if quick else 128, np.arange(12) * 15.0, np.arange(12) * 29.0
    yield "parallel", (size, size), lt.ParallelBeam(half, size * 3 // 2)
    if not quick:
        yield "fan", (size, size), lt.FanBeam(whole, size * 3 // 2, 3 * size, 1.5 * size, 1.5)
        yield "cone", (48, 48, 48), lt.ConeBeam(whole, (64, 72), 200, 100, 1.5)


def _jittered(shape: tuple[int, ...], geometry: Any, seed: int) -> list[float]:
    template, target = (torch.from_numpy(image) for image in datasets.random_pair([2 * n for n in shape], seed))
    vectors = jittered_vectors(geometry, seed)
    clean = lt.Projector(geometry, target.shape, 0.5)(target, vectors)
    sinogram = clean + 0.02 * clean.std() * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))
    template, target, nominal = resize(template, shape), resize(target, shape), lt.Projector(geometry, shape)
    runs = (nominal._with_vectors(vectors), False), (nominal, False), (nominal, True)
    results = (lt.reconstruct(template, sinogram, p, corrections=lt.Corrections(geometry=on)) for p, on in runs)
    return [quality(result.image.numpy(), target.numpy())["psnr"] for result in results]


def jittered_vectors(geometry: Any, seed: int, bins: float = 2.0, degrees: float = 1.0) -> Tensor:
    """Random errors of a circular scan with these deviations, less what a rigid motion would imitate."""
    random, angles = np.random.default_rng(seed), np.radians(geometry.angles_deg)

    def apart_from(*imitated: np.ndarray) -> np.ndarray:
        errors, basis = random.standard_normal(len(angles)), np.linalg.qr(np.stack(imitated, 1))[0]
        errors -= basis @ (basis.T @ errors)
        return errors / np.sqrt(np.mean(errors**2))

    level = np.ones_like(angles)
    turn, shift = apart_from(level), apart_from(level, np.cos(angles), np.sin(angles))
    shift = shift if geometry.ndim == 2 else np.stack([apart_from(level), shift], 1)
    return corrected_vectors(geometry, degrees * turn, bins * shift * np.array(geometry.detector_spacing))
