"""Putting a file's points on an image's grid, and taking moved ones back to the file's coordinates."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import StrPath, existing
from lddmm_torch.io.image import Image
from lddmm_torch.io.placement import RAS, Placement
from lddmm_torch.io.points.reader import read_point_table
from lddmm_torch.io.points.table import PointTable, System


@dataclass(frozen=True, eq=False)
class Points:
    """Points on an image.

    Attributes:
        indices: `(N, d)` along the image's axes.
        table: The file's own coordinates and other columns. Its system is index, LPS or RAS.
        grid: The image's, in the table's coordinate system; None for indices.
    """

    indices: np.ndarray
    table: PointTable
    grid: Placement | None = None

    @classmethod
    def of(cls, indices: np.ndarray) -> "Points":
        """Points from no file."""
        return cls(indices, PointTable(indices[:, ::-1], "index"))

    def as_given(self, moved: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """The columns' names and values for moved indices `(..., N, d)`, in the coordinates of the file."""
        if self.grid is None:
            return ("slice", "row", "column")[-moved.shape[-1] :], moved
        given = self.table.coordinates
        names = tuple(f"{axis}_{self.table.system.lower()}_mm" for axis in "xyz"[: given.shape[1]])
        return names, given + ((moved - self.indices) @ self.grid.steps)[..., : given.shape[1]]


def read_points(path: StrPath, key: str | None = None, *, like: Image | None = None) -> np.ndarray:
    """Read `(N, d)` pixel indices along the array axes: `(row, column)` or `(slice, row, column)`.

    A header may name the columns in any order: `x y z`, `column row slice` or napari's `axis-0 axis-1 axis-2`.

    Args:
        path: A table, an array file, or the markups of 3D Slicer.
        key: Which of several arrays.
        like: The image that the points lie in. Points in a unit of length need it.
    """
    return open_points(path, key, like).indices


def open_points(path: StrPath, key: str | None = None, like: Image | None = None) -> Points:
    """`read_points`, with the other columns and the notes."""
    path = existing(path)
    table = read_point_table(path, key)
    if not np.isfinite(table.coordinates).all():
        raise ValueError(f"{path} holds NaN or infinite values; correct or remove them")
    if like is None:
        if table.system not in ("index", "xyz"):
            raise ValueError(f"{path} gives points in a unit of length; set like=, or divide them by the pixel size")
        return Points(np.ascontiguousarray(table.coordinates[:, ::-1]), replace(table, system="index"))

    rank, given = like.array.ndim, table.coordinates.shape[1]
    if given < rank or (given > rank and table.system == "index" and table.coordinates[:, rank:].any()):
        raise ValueError(f"{path} has {given} coordinates a point; give {rank}")
    points = _resolved(path, table, like)
    if outside := int(np.count_nonzero(~_inside(points, like))):
        taken = "pixel indices" if points.grid is None else f"mm in {points.table.system}"
        warnings.warn(f"{outside} of the points of {path}, taken as {taken}, lie outside the template.", stacklevel=1)
    if points.grid is None and like.frame and like.frame.is_resampled:
        warnings.warn(f"The indices in {path} count the resampled template's voxels; give them in mm.", stacklevel=1)
    if table.source == "imagej" and like.pixel_size not in (None, (1.0,) * rank):
        warnings.warn(
            f"X and Y of {path} are taken as pixels, but ImageJ measures in the image's unit if it has one; "
            "in that case remove the scale there, and measure again.",
            stacklevel=1,
        )
    return points


def _in_system(table: PointTable, system: System, like: Image) -> Points:
    table, rank = replace(table, system=system), like.array.ndim
    if system == "index":
        return Points(np.ascontiguousarray(table.coordinates[:, :rank][:, ::-1]), table)
    grid = like.placement or _assumed_grid(like)
    if system == "RAS":
        grid = Placement(grid.origin * RAS, grid.steps * RAS, grid.shape)
    positions = np.tile(grid.origin, (len(table.coordinates), 1))
    positions[:, : table.coordinates.shape[1]] = table.coordinates
    return Points(grid.to_indices(positions), table, grid)


def _assumed_grid(like: Image) -> Placement:
    """Where ITK and 3D Slicer put an image whose file does not place it."""
    stored = np.argsort(like.frame.axes) if like.frame else np.arange(like.array.ndim)
    shape, spacing = np.array(like.array.shape), np.array(like.pixel_size or (1.0,) * like.array.ndim)
    return Placement.upright(shape[stored].tolist(), spacing[stored].tolist()).along(np.argsort(stored).tolist())


def _inside(points: Points, like: Image) -> np.ndarray:
    """Which points lie in the image, or a pixel from its edge. That includes the distance from a 2D image's plane."""
    inside = np.all((points.indices >= -1) & (points.indices <= like.array.shape), axis=1)
    given = points.table.coordinates
    if points.grid is None:
        return inside & ~given[:, like.array.ndim :].any(axis=1)
    apart = np.linalg.norm(points.grid.to_physical(points.indices)[:, : given.shape[1]] - given, axis=1)
    return inside & (apart <= max(*points.grid.spacing, *((like.frame and like.frame.spacing) or ())))


def _resolved(path: Path, table: PointTable, like: Image) -> Points:
    """The points in the system that the file states; where it leaves a choice, in the one that puts them inside."""
    own: System = "RAS" if like.placement and like.frame and like.frame.space == "RAS" else "LPS"
    physical: list[System] = [own, "LPS" if own == "RAS" else "RAS"] if like.placement else [own]
    options: dict[System, list[System]] = {
        "physical": physical,
        "xyz": ["index", *(physical if like.placement else ())],
    }
    candidates = [_in_system(table, system, like) for system in options.get(table.system, [table.system])]
    counts = [int(_inside(points, like).sum()) for points in candidates]
    points = candidates[int(np.argmax(counts))]
    system, notes = points.table.system, []
    has_rival = any(
        count == max(counts) > 0 and np.abs(other.indices - points.indices).max() > 0.5
        for count, other in zip(counts, candidates, strict=True)
    )
    if table.system == "xyz" and system == "index" and has_rival:
        message = f"The points of {path} are taken as pixel indices, but would fit as mm too"
        warnings.warn(f"{message}; head its columns x_px, x_lps_mm or x_ras_mm and so on.", stacklevel=1)
    elif table.system == "xyz" and system == "index":
        notes.append(f"x and y of {path.name} are taken as pixel indices; for mm, head them x_lps_mm or x_ras_mm")
    elif table.system == "xyz":
        message = f"The points of {path} are taken as mm in {system}, since as pixel indices they miss the template"
        warnings.warn(f"{message}; head them x_{system.lower()}_mm and so on to confirm it.", stacklevel=1)
    elif table.system == "physical" and has_rival and not like.dicom:
        message = f"{path} does not say whether it is in LPS or RAS, and both fit; taking {system}, as the template is"
        warnings.warn(f"{message}. Head its columns x_lps_mm or x_ras_mm and so on.", stacklevel=1)
    elif table.system == "physical":
        notes.append(f"the points of {path.name} are taken to be in {system}")
    if system != "index" and like.placement is None:
        if like.pixel_size is None:
            warnings.warn(f"{path} is in mm, but the template has no pixel size; taking 1 mm.", stacklevel=1)
        notes.append(f"the template has no origin, so the points of {path.name} are measured from its first pixel")
    return replace(points, table=replace(points.table, notes=(*table.notes, *notes)))
