"""Nikon's `.xtekct`. The directions and signs are those of CIL's `NikonDataReader`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import millimeters
from lddmm_torch.io.scanners.description import Description
from lddmm_torch.io.scanners.orbit import on_turntable
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.tables import read_angles

_UNEVEN = 0.25  # of a step; a logged angle that is off by less is the encoder's rounding
_AXIS = ("xtekct/objectoffsetx", "xtekct/objectroll", "xtekct/centreofrotationtop", "xtekct/centreofrotationbottom")


def fitted_copy(path: Path) -> Path:
    """Where Nikon's reconstruction saves a description again, with the axis that it has fitted."""
    return path.with_stem(f"{path.stem}_recon")


def read_nikon(path: Path) -> Recording:
    file, fitted = Description.read(path), tuple[str, ...]()
    copy = Description.read(fitted_copy(path)) if fitted_copy(path).is_file() else None
    if copy and any(copy.number(name, 0.0) for name in _AXIS):
        file = replace(file, entries=file.entries | {name: copy.text(name) for name in _AXIS})
        fitted = (f"the rotation axis is the one fitted in {copy.path.name}",)
    unit = millimeters(file.text("XTekCT/Units") or "mm")
    if unit is None:
        raise ValueError(f"{path} has the unit {file.text('XTekCT/Units')[:30]!r}; set Units to mm or um")

    def length(name: str) -> float:
        return file.number(f"XTekCT/{name}", 0.0) * unit

    source, detector = (unit * distance for distance in file.distances("XTekCT/SrcToObject", "XTekCT/SrcToDetector"))
    height, width = (unit * file.positive(f"XTekCT/DetectorPixelSize{axis}") for axis in "YX")
    folder = path.parent / file.text("XTekCT/InputFolderName").replace("\\", "/")
    size = ("XTekCT/DetectorPixelsY", "XTekCT/DetectorPixelsX")
    projections, steps, notes = file.pictures(folder, file.text("XTekCT/Name"), "XTekCT/Projections", size, first=1)
    angles, remarks = _angles(file, steps)

    # Older files give the axis by where it meets the detector's top and bottom.
    top, bottom = length("CentreOfRotationTop"), length("CentreOfRotationBottom")
    aside = file.number("XTekCT/ObjectOffsetX", (top + bottom) / 2 * source / (source + detector) / unit) * unit
    roll = file.number("XTekCT/ObjectRoll", -np.rad2deg(np.arctan2(top - bottom, projections.shape[1] * height)))
    roll, tilt = np.deg2rad([roll, file.number("XTekCT/ObjectTilt", 0.0)])
    axis = (np.sin(roll), np.sin(tilt) * np.cos(roll), np.cos(tilt) * np.cos(roll))
    center = (-length("DetectorOffsetX"), detector, length("DetectorOffsetY"))
    recording = Recording(
        projections,
        angles,
        flats=file.open_beam("XTekCT/WhiteLevel", projections),
        values="counts",
        notes=notes + remarks + fitted + file.unapplied("XTekCT/ObjectOffsetY"),
        convention=(-1.0, 180.0),
    )
    pose = ((0, -source, 0), center, (-width, 0, 0), (0, 0, -height))
    return on_turntable(recording, pose, "cone", axis, (-aside, 0, 0))


def _angles(file: Description, steps: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Even steps, unless the log beside the description shows that they were not. Logs count either way round."""
    step = file.number("XTekCT/AngularStep")
    even = file.number("XTekCT/InitialAngle", 0.0) + step * steps
    stem = file.path.stem.removesuffix("_recon")
    names = ("_ctdata.txt", f"{stem}_ctdata.txt", f"{stem}.ang")
    log = next((log for name in names if (log := file.path.with_name(name)).is_file()), None)
    if log is None:
        return even, ()
    try:
        logged = read_angles(log)[steps]
    except (ValueError, IndexError):
        return even, (f"{log.name} does not list an angle for each projection, and is not used",)
    logged *= min((1, -1), key=lambda sign: np.abs(np.diff(np.unwrap(sign * logged - even, period=360))).sum())
    apart = np.unwrap(logged - even, period=360)
    start = np.median(apart)
    is_even = np.abs(apart - start) <= _UNEVEN * abs(step)
    if is_even.all():
        return even, ()
    # A log that mostly keeps the even steps shows from where it counts.
    angles = even + apart - start if is_even.mean() > 0.5 else logged
    return angles, (f"the angles are those of {log.name}, which are not the even steps of {file.path.name}",)
