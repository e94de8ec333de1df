"""What comes with the template: the true image, and the labels and points that move with it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from lddmm_torch import io
from lddmm_torch.deformation import Deformation
from lddmm_torch.io import points
from lddmm_torch.io.image import read_labels
from lddmm_torch.io.matching import on_grid_of

if TYPE_CHECKING:
    from lddmm_torch.app.problem import Problem
    from lddmm_torch.app.schema import DataConfig


def with_companions(problem: "Problem", data: "DataConfig") -> "Problem":
    """Add the truth, the labels and the points that the options name, each on the template's grid."""
    template, slice_axis, notes = problem.template, data.slice_axis or 0, problem.notes
    if data.target is not None:
        hounsfield: Any = "auto" if data.hounsfield is None else data.hounsfield
        target = on_grid_of(template, io.read_image(data.target, None, hounsfield, slice_axis=slice_axis), False)
        problem = replace(problem, case=replace(problem.case, target=target.array))
        notes += tuple(f"target: {note}" for note in target.notes)
    if data.labels is not None:
        labels = on_grid_of(template, read_labels(data.labels, slice_axis=slice_axis), True)
        problem, notes = replace(problem, labels=labels), notes + labels.notes
    if data.points is not None:
        found = points.open_points(data.points, like=template)
        problem, notes = replace(problem, points=found.indices, point_file=found), notes + found.table.notes
    return replace(problem, notes=notes)


def moved_labels(labels: io.Image, deformation: Deformation) -> np.ndarray:
    """The labels where the deformation takes them, in the smallest type that holds them."""
    ends = (np.min_scalar_type(int(end)) for end in (labels.array.min(), labels.array.max()))
    dtype = np.result_type(*ends)
    wide = np.int32 if np.can_cast(dtype, np.int32) else np.int64
    return deformation.warp_labels(torch.from_numpy(labels.array.astype(wide))).cpu().numpy().astype(dtype)


def write_moved(folder: Path, problem: "Problem", deformation: Deformation) -> None:
    """Write `warped_labels.*` and `warped_points.csv`, for those that the problem has."""
    if problem.labels is not None:
        labels = moved_labels(problem.labels, deformation)
        io.write_image(folder / "warped_labels", labels, problem.labels, intensities=False)
    if problem.points is not None:
        moved = deformation.points_to_result(problem.points).detach().cpu().numpy()
        given = problem.point_file or points.Points.of(problem.points)
        points.write_moved_points(folder / "warped_points.csv", given, moved)


def write_tracks(path: Path, problem: "Problem", tracks: ArrayLike, times: ArrayLike) -> None:
    """Write the points' indices in each frame, `(frames, N, d)`, with their names and in their own coordinates."""
    indices = np.asarray(tracks)
    points.write_tracks(path, problem.point_file or points.Points.of(indices[0]), indices, times)
