"""The `.nxs` files of the Core Imaging Library (CIL), which hold an array with its whole geometry."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.containers import hdf5_array
from lddmm_torch.io.files import damaged, parsing
from lddmm_torch.io.scanners.hdf5 import degrees, linked, numbers, text
from lddmm_torch.io.scanners.orbit import on_turntable
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.selection import check_views
from lddmm_torch.io.stored import Stored

_ENTRY = "entry1/tomo_entry"
_DATA = f"{_ENTRY}/data/data"
_AXES = ("channel", "angle", "vertical", "horizontal")


def is_cil(file: Any) -> bool:
    dataset = file.get(_DATA)
    return dataset is not None and "data_type" in dataset.attrs


def read_cil(path: Path, file: Any, key: str | None) -> Recording:
    """`key` numbers a channel. Without it, several channels stay on the first axis, as the frames of a series."""
    with parsing(path):
        attributes, stack = dict(file[_DATA].attrs), hdf5_array(path, _DATA, file[_DATA])
        labels = [text(attributes[f"dim{axis}"]) for axis in range(len(stack.shape)) if f"dim{axis}" in attributes]
        is_image = text(attributes["data_type"]) == "imagedata"
    if is_image:
        raise ValueError(f"{path} holds an image of CIL's, and no projections; give it as the template")
    entry = file[_ENTRY]
    listed = linked(path, entry, "config/angles", "data/rotation_angle")
    angles = degrees(path, listed)
    if angles is None:
        raise damaged(path, "no angles in it")
    with parsing(path):
        start = float(listed.attrs.get("initial_angle", 0))
        start = np.rad2deg(start) if text(listed.attrs.get("angle_unit", "degree")).startswith("rad") else start
    labels = labels or list(_AXES[1:] if len(stack.shape) == 3 else _AXES[1::2])
    if len(set(labels)) != len(stack.shape) or not {"angle", "horizontal"} <= set(labels) <= set(_AXES):
        raise ValueError(f"{path} has the axes {labels} for shape {stack.shape}; save angle, vertical and horizontal")
    order = tuple(labels.index(axis) for axis in _AXES if axis in labels)
    stack = stack if order == tuple(sorted(order)) else stack.transposed(order)
    is_series = "channel" in labels and stack.shape[0] > 1 and key is None
    projections = _channel(path, stack, "0" if key is None else key) if "channel" in labels else stack
    check_views(projections.shape, len(angles), "angles in the file")
    note = f"the angles and the geometry are those of {path.name}, in the unit of length that CIL was given"
    recording = Recording(projections, angles, notes=(note,), convention=(1.0, start))
    recording = on_turntable(recording, *_laboratory(path, entry, attributes, "vertical" in labels))
    return replace(recording, projections=stack) if is_series else recording


def _channel(path: Path, stack: Stored, key: str) -> Stored:
    if not (key.isdecimal() and int(key) < stack.shape[0]):
        raise ValueError(f"{path} has no channel {key!r}; set key= to a number from 0 to {stack.shape[0] - 1}")
    return Stored(replace(stack.frame, shape=stack.shape[1:]), lambda: next(stack.each([int(key)], slice(None))))


def _laboratory(path: Path, entry: Any, attributes: dict[str, Any], has_rows: bool) -> tuple[Any, str, Any, Any]:
    """The arguments of `on_turntable`. The first files had only two distances, in place of the group `config`."""

    def vector(default: Any, *names: str) -> np.ndarray:
        dataset = linked(path, entry, *(f"config/{name}" for name in names))
        values = np.array(default, dtype=float) if dataset is None else numbers(path, dataset)
        if len(values) not in (2, 3):
            raise damaged(path, f"{names[0]} has {len(values)} numbers")
        return np.pad(values, (0, 3 - len(values)))

    with parsing(path):
        width = float(attributes["pixel_size_h"])
        height = float(attributes.get("pixel_size_v", width))
        to_source, to_detector = (
            float(attributes.get(f"dist_{name}", 0)) for name in ("source_center", "center_detector")
        )
        corner = text(attributes.get("panel_origin", "bottom-left"))
    is_cone = to_source > 0 or linked(path, entry, "config/source/position") is not None
    pose = (
        vector((0, -to_source), "source/position") if is_cone else -vector((0, 1), "ray/direction"),
        vector((0, to_detector), "detector/position"),
        vector((1, 0), "detector/direction_x", "detector/direction_row") * (-width if "right" in corner else width),
        vector((0, 0, 1), "detector/direction_y", "detector/direction_col")
        * (-height if "top" in corner and has_rows else height),
    )
    axis, pivot = vector((0, 0, 1), "rotation_axis/direction"), vector((0, 0), "rotation_axis/position")
    return pose, "cone" if is_cone else "parallel", axis, pivot
