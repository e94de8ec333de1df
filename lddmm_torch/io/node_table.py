"""A table of nodes in the layout that spam, the Software for the Practical Analysis of Materials, reads."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path

import numpy as np

from lddmm_torch.atomic import atomic_path

_CORRELATED, _MASKED = 2, -5  # spam's return statuses


def write_node_table(
    path: Path,
    positions: np.ndarray,
    displacement: np.ndarray,
    gradient: np.ndarray,
    valid: np.ndarray,
    more: Mapping[str, np.ndarray],
) -> None:
    """`positions` and `displacement` (d, *nodes) and `gradient` (d, d, *nodes) are in voxels, along the array axes.

    The columns `more` follow spam's own. A 2D grid becomes the slice z = 0.
    """
    flat = 3 - len(positions)
    positions, displacement = (
        np.pad(each.reshape(len(each), -1), ((flat, 0), (0, 0))) for each in (positions, displacement)
    )
    gradient = np.pad(gradient.reshape(*gradient.shape[:2], -1), ((flat, 0), (flat, 0), (0, 0)))
    gradient[:flat, :flat] = 1
    columns = {
        "NodeNumber": np.arange(valid.size),
        **{f"{axis}pos": each for axis, each in zip("ZYX", positions, strict=True)},
        **{f"F{'zyx'[i]}{'zyx'[j]}": gradient[i, j] for i, j in product(range(3), repeat=2)},
        **{f"{axis}disp": each for axis, each in zip("ZYX", displacement, strict=True)},
        **dict.fromkeys(("error", "iterations", "deltaPhiNorm"), np.zeros(valid.size)),
        "returnStatus": np.where(valid, _CORRELATED, _MASKED),
        **more,
    }
    table = np.stack([column.ravel() for column in columns.values()], 1)
    formats = ["%d"] + ["%.7g"] * (len(columns) - len(more) - 1) + ["%.4g"] * len(more)
    with atomic_path(path) as scratch:
        np.savetxt(scratch, table, formats, "\t", header="\t".join(columns), comments="")
