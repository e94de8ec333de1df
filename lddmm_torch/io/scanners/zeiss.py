"""Zeiss's `.txrm`. The streams are those that dxchange reads, and the directions those of CIL's `ZEISSDataReader`."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import damaged, parsing_with
from lddmm_torch.io.scanners.orbit import on_turntable
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.stored import Frame, Stored

_TYPES = {5: "<u2", 10: "<f4"}
_IMAGES_A_GROUP = 100


@contextmanager
def _streams(path: Path) -> Iterator[Any]:
    with parsing_with("olefile", path) as olefile, olefile.OleFileIO(str(path)) as file:
        yield file


def _values(file: Any, name: str, dtype: Any, count: int = 1, default: float | None = None) -> np.ndarray:
    if not file.exists(name):
        if default is None:
            raise ValueError(f"no {name} in it")
        return np.full(count, default)
    return np.frombuffer(file.openstream(name).read(), dtype, count)


def _pictures(path: Path, names: list[str], shape: tuple[int, int], code: int) -> Stored:
    if code not in _TYPES:
        raise damaged(path, f"pixels of type {code}")

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        with _streams(path) as file:
            for index in indices:
                yield _values(file, names[index], _TYPES[code], shape[0] * shape[1]).reshape(shape)[rows]

    return Stored.of_parts(Frame(path, "txrm", (len(names), *shape), np.dtype(_TYPES[code])), parts)


def read_zeiss(path: Path) -> Recording:
    with _streams(path) as file:
        planned, height, width, code = (
            int(_values(file, f"ImageInfo/{name}", "<u4")[0])
            for name in ("NoOfImages", "ImageHeight", "ImageWidth", "DataType")
        )
        names: list[str] = []
        while len(names) < planned and file.exists(
            name := f"ImageData{len(names) // _IMAGES_A_GROUP + 1}/Image{len(names) + 1}"
        ):
            names.append(name)
        if not names or file.get_size(names[0]) < max(1, 2 * height * width):
            raise ValueError("no whole projection in it")
        angles = _values(file, "ImageInfo/Angles", "<f4", len(names)).astype(float)
        shifts = [_values(file, f"Alignment/{axis}-Shifts", "<f4", len(names), 0.0) for axis in "XY"]
        source, detector = (abs(float(_values(file, f"ImageInfo/{end}toRADistance", "<f4", 1, 0.0)[0])) for end in "SD")
        voxel = float(_values(file, "ImageInfo/PixelSize", "<f4")[0]) / 1e3
        is_cone = source > 0 and _values(file, "ImageInfo/XrayGeometry", "<i4", 1, 1)[0] == 1
        center_shift = float(_values(file, "ReconSettings/CenterShift", "<f4", 1, 0.0)[0])
        group = "ReferenceData" if file.exists("ReferenceData/Image") else "MultiReferenceData"
        streams = ("/".join(entry) for entry in file.listdir())
        references = [name for name in streams if re.fullmatch(rf"{group}/Image\d*", name, re.IGNORECASE)]
        reference_code = int(_values(file, f"{group}/DataType", "<u4", 1, code)[0])
        if not np.isfinite([angles, *shifts]).all():
            raise ValueError("an angle or a shift is no number")

    notes: tuple[str, ...] = ()
    if len(names) < planned:
        notes += (f"{path.name} holds {len(names)} of the {planned} projections that were planned",)
    if center_shift:
        notes += (f"{path.name} has a center shift of {center_shift:g}, which is not applied; see detector_offset",)
    flats = _pictures(path, references, (height, width), reference_code) if references else None
    projections = _pictures(path, names, (height, width), code)
    recording = Recording(projections, angles, flats=flats, values="counts", notes=notes)
    spacing = voxel * (source + detector) / source if is_cone else voxel
    pose = ((0, -source if is_cone else -1, 0), (0, detector if is_cone else 0, 0), (spacing, 0, 0), (0, 0, spacing))
    recording = on_turntable(recording, pose, "cone" if is_cone else "parallel")
    # The shifts move each stored picture to its place, and the stored columns run against ours.
    departures = np.repeat(np.array(recording.departures), len(names), axis=0)
    departures[:, 1, 0] -= shifts[0] * spacing
    departures[:, 1, 2] += shifts[1] * spacing
    return replace(recording, departures=departures)
