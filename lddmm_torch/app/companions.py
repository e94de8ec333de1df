"""The labels and points that move with the template."""

from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

from lddmm_torch import io
from lddmm_torch.app.large.deforming import write_deformed
from lddmm_torch.app.problem import Problem
from lddmm_torch.deformation import Deformation
from lddmm_torch.io import points


def moved_labels(labels: io.Image, deformation: Deformation) -> np.ndarray:
    """The labels where the deformation takes them, in the smallest type that holds them."""
    ends = (np.min_scalar_type(int(end)) for end in (labels.array.min(), labels.array.max()))
    dtype = np.result_type(*ends)
    wide = np.int32 if np.can_cast(dtype, np.int32) else np.int64
    return deformation.warp_labels(torch.from_numpy(labels.array.astype(wide))).cpu().numpy().astype(dtype)


def _in_file(problem: Problem, indices: np.ndarray) -> np.ndarray:
    return problem.original.from_binned(indices) if problem.original else indices


def write_moved(folder: Path, problem: Problem, deformation: Deformation) -> None:
    """Write `warped_labels.*` and `warped_points.csv`, for those that the problem has."""
    if problem.original and problem.original_labels:
        write_deformed(folder / "warped_labels", problem.original_labels, problem.original, deformation, True)
    elif problem.labels is not None:
        labels = moved_labels(problem.labels, deformation)
        io.write_image(folder / "warped_labels", labels, problem.labels, intensities=False)
    if problem.points is not None:
        moved = deformation.points_to_result(problem.points).detach().cpu().numpy()
        given = problem.point_file or points.Points.of(problem.points)
        points.write_moved_points(folder / "warped_points.csv", given, _in_file(problem, moved))


def write_tracks(path: Path, problem: Problem, tracks: ArrayLike, times: ArrayLike) -> None:
    """Write the points' indices in each frame, `(frames, N, d)`, with their names and in their own coordinates."""
    indices = _in_file(problem, np.asarray(tracks))
    points.write_tracks(path, problem.point_file or points.Points.of(indices[0]), indices, times)
