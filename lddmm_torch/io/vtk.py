"""VTK image data for ParaView, through pyevtk. x, y and z run along the columns, the rows and the slices."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from pyevtk.hl import imageToVTK
from pyevtk.vtk import VtkGroup

from lddmm_torch.atomic import atomic_path


def write_vti(path: Path, arrays: Mapping[str, np.ndarray], origin: Sequence[float], spacing: Sequence[float]) -> None:
    """Write scalars (*shape) and vectors (d, *shape) at the points of a grid. All arguments follow the array axes."""
    ndim = len(spacing)

    def scalars(array: np.ndarray) -> np.ndarray:
        return np.asfortranarray(np.atleast_3d(array.T))

    def vectors(array: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(scalars, [*array[::-1], np.zeros_like(array[0])][:3]))

    points = {name: (scalars if array.ndim == ndim else vectors)(array) for name, array in arrays.items()}
    with atomic_path(path) as scratch:
        imageToVTK(str(scratch.with_suffix("")), (*origin[::-1], 0.0)[:3], (*spacing[::-1], 1.0)[:3], pointData=points)


def write_pvd(path: Path, files: Mapping[float, Path]) -> None:
    """Write the index of a series: its file at each time."""
    with atomic_path(path) as scratch:
        group = VtkGroup(str(scratch.with_suffix("")))
        for time, file in files.items():
            group.addFile(str(file), time)
        group.save()
