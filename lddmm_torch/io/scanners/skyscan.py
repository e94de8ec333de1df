"""The `.log` of Bruker's SkyScan. It turns as Tomviz's reader does, and counts its optical axis as TIGRE's does."""

import re
import warnings
from pathlib import Path

from lddmm_torch.io.scanners.description import Description
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.tomography import ConeBeam

_STEP = "Acquisition/Rotation Step (deg)"


def is_skyscan(path: Path) -> bool:
    """Whether a `.log` is that of the scan; the reconstruction keeps a copy of it, named `*_rec.log`."""
    return not path.stem.lower().endswith("_rec") and _STEP in Description.read(path)


def read_skyscan(path: Path) -> Recording:
    file = Description.read(path)
    trajectory = file.text("Acquisition/Scanning Trajectory") or "round"
    if trajectory.lower() != "round":
        raise ValueError(f"{path} is a {trajectory[:30]} scan, and only round ones are read; give its rays as vectors")
    if (parts := file.number("Acquisition/Number of connected scans", 1.0)) > 1:
        cause = f"{path} is of a connected scan in {parts:g} parts, which are not joined"
        if not re.search(r"~\d+$", path.stem):
            raise ValueError(f"{cause}; give the log of one part, whose name ends in ~00.log, ~01.log and so on")
        warnings.warn(f"{cause}; only this part is read, so the template's middle must be this part's.", stacklevel=1)
    source, detector = file.distances("Acquisition/Object to Source (mm)", "Acquisition/Camera to Source (mm)")
    size = ("Acquisition/Number of Rows", "Acquisition/Number of Columns")
    prefix = file.text("Acquisition/Filename Prefix")
    projections, steps, notes = file.pictures(path.parent, prefix, "Acquisition/Number of Files", size, first=0)

    # Models differ in whether the camera's pixel includes the binning; the pixel at the object always does.
    if "Acquisition/Image Pixel Size (um)" in file:
        spacing = file.positive("Acquisition/Image Pixel Size (um)") / 1e3 * (source + detector) / source
    else:
        binning = re.match(r"[1-9]", file.text("Acquisition/Camera binning"))
        spacing = file.positive("System/Camera Pixel Size (um)") / 1e3 * (int(binning[0]) if binning else 1)
    middle = (projections.shape[1] - 1) / 2
    height = (file.number("Acquisition/Optical Axis (line)", middle) - middle) * spacing  # counted from the bottom
    sign = -1.0 if file.text("Acquisition/Rotation Direction").upper() == "CW" else 1.0
    angles = file.number(_STEP) * steps

    notes += file.unapplied("Acquisition/Image Rotation", "Acquisition/Scanning Start Angle")
    notes += file.unapplied("Reconstruction/CS Static Rotation (deg)")
    notes += file.unapplied("Reconstruction/Postalignment", cure="; detector_offset=auto finds the axis")
    if file.text("Acquisition/Camera Offset").upper().startswith("ON"):
        notes += (f"{path.name} has its camera offset by an amount that it does not give; see detector_offset",)
    for name in ("System/Camera X/Y Ratio", "System/CameraXYRatio"):
        if file.number(name, 1.0) != 1:
            notes += (f"{path.name} has {name}={file.text(name)}, which is not applied",)
    if (shifts := path.with_name(f"{path.stem}_TS.csv")).exists():
        notes += (f"the thermal shifts in {shifts.name} are not applied",)
    return Recording(
        projections,
        angles,
        ConeBeam(sign * angles, projections.shape[1:], source, detector, spacing, (height, 0.0)),
        flats=file.open_beam("Acquisition/Reference Intensity", projections),
        values="counts",
        notes=notes,
        convention=(sign, 0.0),
    )
