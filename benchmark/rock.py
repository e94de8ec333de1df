"""The displacement in a real cracked rock from 8 views, against a correlation of the two whole volumes."""

from pathlib import Path
from typing import Any

import numpy as np

import lddmm_torch as lt
from benchmark.timing import timed

RELIABLE, PRECISION = 0.7, 0.016  # the reference's least correlation, and its own error in voxels


def cracked_rock(data: Path | None) -> list[dict[str, Any]]:
    """Whole, and with the crack's two sides as parts. Errors are mean lengths in voxels."""
    if data is None:
        raise ValueError("The part rock needs data=DIR, with materials/rock.npz.")
    rock = dict(np.load(data / "materials" / "rock.npz"))
    template, views = rock["template"].astype("f4"), rock["sinogram"][::4].astype("f4")
    projector = lt.Projector(lt.ParallelBeam(rock["angles_deg"][::4], views.shape[1:]), template.shape)
    points, true = (rock[name][rock["correlation"] > RELIABLE].astype("f4") for name in ("points", "displacement"))

    def row(name: str, parts: np.ndarray | None) -> dict[str, Any]:
        seconds, result = timed(lambda: lt.reconstruct(template, views, projector, parts=parts))
        error = result.deformation.points_to_result(points).numpy() - points - true
        deviation = result.sample_deformations(16).points_to_result(points).std(0).numpy()
        motion, left = (float(np.linalg.norm(each, axis=1).mean()) for each in (true, error))
        covered = float(np.mean(np.abs(error) < 1.645 * np.hypot(deviation, PRECISION)))
        return {"rock": name, "motion": motion, "error": left, "covered": covered, "seconds": seconds}

    return [row("whole", None), row("in two parts", rock["parts"].astype(int))]
