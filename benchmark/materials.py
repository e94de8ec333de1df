"""The displacement in real micro-CT, and its error bars. Errors are mean lengths in voxels."""

from pathlib import Path
from typing import Any

import numpy as np

import lddmm_torch as lt
from benchmark.timing import timed

RELIABLE, PRECISION = 0.7, 0.016  # the least correlation of the rock's reference, and its own error in voxels


def materials(data: Path | None) -> list[dict[str, Any]]:
    if data is None:
        raise ValueError("The part materials needs data=DIR, with materials/rock.npz and materials/pin.npz.")
    return [cracked_rock(data, parts=False), cracked_rock(data, parts=True), twisted_pin(data)]


def cracked_rock(data: Path, parts: bool) -> dict[str, Any]:
    """From 8 views, against a correlation of the two whole volumes. The `parts` are the crack's two sides."""
    rock = dict(np.load(data / "materials" / "rock.npz"))
    template, views = rock["template"].astype("f4"), rock["sinogram"][::4].astype("f4")
    projector = lt.Projector(lt.ParallelBeam(rock["angles_deg"][::4], views.shape[1:]), template.shape)
    points, true = (rock[name][rock["correlation"] > RELIABLE].astype("f4") for name in ("points", "displacement"))
    labels = rock["parts"].astype(int) if parts else None
    seconds, result = timed(lambda: lt.reconstruct(template, views, projector, parts=labels))
    return {
        "case": "rock in two parts" if parts else "rock",
        **_judged(result, points, true, PRECISION),
        "seconds": seconds,
    }


def twisted_pin(data: Path) -> dict[str, Any]:
    """Measured views of a round, nearly even body, which hardly show the twist in its template's known motion."""
    pin = {name: values.astype("f4") for name, values in np.load(data / "materials" / "pin.npz").items()}
    template, views, points = pin["template"], pin["sinogram"], np.argwhere(pin["mask"])[::7]
    geometry = lt.ParallelBeam(pin["angles_deg"], views.shape[1:], detector_offset=float(pin["detector_offset"]))
    seconds, result = timed(lambda: lt.reconstruct(template, views, lt.Projector(geometry, template.shape)))
    true = np.moveaxis(pin["displacement"], 0, -1)[tuple(points.T)]
    return {"case": "pin", **_judged(result, points.astype("f4"), true), "seconds": seconds}


def _judged(result: lt.Result, points: np.ndarray, true: np.ndarray, precision: float = 0) -> dict[str, float]:
    error = result.deformation.points_to_result(points).numpy() - points - true
    deviation = np.hypot(result.sample_deformations(16).points_to_result(points).std(0).numpy(), precision)
    motion, left = (float(np.linalg.norm(each, axis=1).mean()) for each in (true, error))
    ratio = float(np.sqrt(np.mean(deviation**2) / np.mean(error**2)))
    return {
        "motion": motion,
        "error": left,
        "covered": float(np.mean(np.abs(error) < 1.645 * deviation)),
        "deviation_over_error": ratio,
    }
