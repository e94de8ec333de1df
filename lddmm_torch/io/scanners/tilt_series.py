"""An electron tilt series in MRC: the tilt axis runs along the pictures' y, as IMOD's aligned stacks have it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import parsing, parsing_with
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.tables import read_angles
from lddmm_torch.io.text import decode

_ALIGNED = re.compile(r"(_ali\.mrc|\.ali)$", re.IGNORECASE)
_UPRIGHT_DEG = 0.5  # a tilt axis this near to y needs no remark


def with_tilts(path: Path, recording: Recording, has_angles: bool) -> Recording:
    """Add the angles from the files beside `path`, or else from its extended header."""
    with parsing_with("mrcfile", path) as mrcfile, mrcfile.open(path, header_only=True, permissive=True) as file:
        labels = b" ".join(file.header.label).decode(errors="replace")
        in_header = None if has_angles else _header_tilts(file, recording.projections.shape[0])
    axis = re.search(r"Tilt axis (?:rotation )?angle *= *(-?\d+\.?\d*)", labels)
    if axis and abs(float(axis[1])) > _UPRIGHT_DEG and not _ALIGNED.search(path.name):
        recording = recording.noting(
            f"{path.name} has its tilt axis at {axis[1]}°, which is not applied; align the stack first"
        )
    if has_angles:
        return recording
    stem = _ALIGNED.sub("", path.name) if _ALIGNED.search(path.name) else path.stem
    for name in (f"{path.stem}.tlt", f"{stem}.tlt", f"{stem}.rawtlt", f"{path.name}.mdoc", f"{stem}.mdoc"):
        if (beside := path.with_name(name)).is_file():
            angles = _mdoc_tilts(beside) if name.endswith(".mdoc") else read_angles(beside)
            return replace(recording, angles_deg=angles).noting(f"the angles are those of {name}")
    return recording if in_header is None else replace(recording, angles_deg=in_header)


def _mdoc_tilts(path: Path) -> np.ndarray:
    """SerialEM's description has a section for each picture, under its number in the stack."""
    sections = re.split(r"^\[ZValue *= *(\d+)\]", decode(path), flags=re.MULTILINE)[1:]
    tilts = [re.search(r"^TiltAngle *= *(\S+)", body, re.MULTILINE) for body in sections[1::2]]
    if not tilts or None in tilts:
        raise ValueError(f"{path} lacks a TiltAngle for some pictures; give the angles in a .tlt file")
    with parsing(path):
        angles = np.array([float(tilt[1]) for tilt in tilts if tilt])
        return angles[np.argsort([int(number) for number in sections[::2]])]


def _header_tilts(file: Any, count: int) -> np.ndarray | None:
    kind = bytes(file.header.exttyp)
    if kind in (b"FEI1", b"FEI2") and file.indexed_extended_header is not None:
        return np.array(file.indexed_extended_header["Alpha tilt"][:count], dtype=float)
    if kind == b"SERI":
        # Two shorts of the header give the bytes for each picture and what they hold; the tilt, times 100, is first.
        short = np.dtype("i2").newbyteorder(file.header.mode.dtype.byteorder)
        size, contents = np.frombuffer(file.header.tobytes(), short, 2, 128)
        if contents & 1:
            return np.frombuffer(file.extended_header.tobytes(), short)[:: size // 2][:count] / 100
    return None
