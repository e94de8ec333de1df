"""The `.pca` of Waygate's (GE's) Phoenix scanners. The directions and signs are those of Tomviz's reader."""

from pathlib import Path

import numpy as np

from lddmm_torch.io.scanners.description import Description
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.text import read_table
from lddmm_torch.tomography import ConeBeam


def read_phoenix(path: Path) -> Recording:
    file = Description.read(path)
    if file.number("Trajectory/Active", 0.0):
        raise ValueError(f"{path} has a trajectory of its own, and only circles are read; give its rays as vectors")
    source, detector = file.distances("Geometry/FOD", "Geometry/FDD")
    projections, steps, notes = file.pictures(
        path.parent, path.stem, "CT/NumberImages", ("Image/DimY", "Image/DimX"), 1
    )
    angles = steps * file.number("CT/RotationSector") / file.positive("CT/NumberImages")
    if (log := path.with_suffix(".pcp")).is_file():
        try:
            table = read_table(log, heading="rotpos")
            logged = dict(table.values[:, [table.names.index("imgnr"), table.names.index("rotpos")]].tolist())
            angles = np.array([logged[step + 1] for step in steps])
        except (ValueError, KeyError):
            notes += (f"{log.name} does not list an angle for each projection, and is not used",)

    # The voxel includes the binning, and the detector's pixel does not.
    if "Geometry/VoxelSizeX" in file:
        width = file.positive("Geometry/VoxelSizeX")
        spacing = np.array([file.positive("Geometry/VoxelSizeY", width), width]) * (source + detector) / source
    else:
        spacing = np.array([file.positive(f"Detector/Pixelsize{axis}") for axis in "YX"])
        spacing *= 2 ** min(file.number("Detector/Binning", 0.0), 8)
    middle = (np.array(projections.shape[1:]) - 1) / 2
    central_ray = [file.number(f"Geometry/c{axis}", default) for axis, default in zip("yx", middle, strict=True)]
    central_ray[1] += file.number("Geometry/CalibValue", 0.0)

    notes += file.unapplied("Geometry/DetectorRot", "Geometry/Tilt", "Image/Rotation", "Image/MirrorX", "Image/MirrorY")
    geometry = ConeBeam(angles, projections.shape[1:], source, detector, spacing, (middle - central_ray) * spacing)
    flats = file.open_beam("Image/FreeRay", projections)
    return Recording(projections, angles, geometry, flats, values="counts", notes=notes)
