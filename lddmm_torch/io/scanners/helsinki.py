"""The `CtData` struct of the University of Helsinki's scanner."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from lddmm_torch.io.scanners.hdf5 import one_scan
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.selection import check_views
from lddmm_torch.io.stored import Stored
from lddmm_torch.tomography import ConeBeam, FanBeam, Geometry


def read_helsinki(path: Path, arrays: Mapping[str, Stored], key: str | None) -> Recording | None:
    """None if the arrays of a MATLAB file hold no such struct."""
    parts = [name.rpartition("/") for name in arrays]
    scans = [
        f"{struct}/{field}"
        for struct, _, field in parts
        if field.startswith("sinogram") and f"{struct}/parameters/distanceSourceOrigin" in arrays
    ]
    name = one_scan(path, scans, key)
    if name is None:
        return None
    prefix = f"{name.rpartition('/')[0]}/parameters/"

    def parameter(field: str) -> np.ndarray:
        if prefix + field not in arrays:
            raise ValueError(f"{path} lacks {prefix}{field}; add it, or save the sinogram as an array of its own")
        return arrays[prefix + field].read().astype(float).ravel()

    projections, angles = arrays[name], parameter("angles")
    if len(projections.shape) == 1:
        projections = Stored.of(projections.read()[None], path, "mat")
    elif len(projections.shape) == 3:
        projections = projections.transposed((1, 2, 0))  # stored as (columns, views, rows)
    check_views(projections.shape, len(angles), "angles in the file")
    # `pixelSize` is that before binning, and the first version of the format has only the final one.
    is_early = prefix + "pixelSizePost" not in arrays and prefix + "binningPost" not in arrays
    spacing = parameter("pixelSize" if is_early else "pixelSizePost").item()
    source, total = parameter("distanceSourceOrigin").item(), parameter("distanceSourceDetector").item()
    geometry: Geometry
    if len(projections.shape) == 2:  # the central row, whatever `geometryType` says
        geometry = FanBeam(angles, projections.shape[1], source, total - source, spacing)
    else:
        geometry = ConeBeam(angles, projections.shape[1:], source, total - source, spacing)
    return Recording(projections, angles, geometry, values="line_integrals")
