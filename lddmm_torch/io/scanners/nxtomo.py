"""NXtomo, the NeXus layout of the ESRF, Diamond and many other beamlines."""

from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.containers import hdf5_array
from lddmm_torch.io.files import parsing
from lddmm_torch.io.scanners.hdf5 import degrees, lengths, linked, numbers, pixel_spacing, text
from lddmm_torch.io.scanners.recording import Orientation, Recording
from lddmm_torch.io.stored import Stored

# Writers put each of these in the instrument or the sample, or in the entry's `data` group, and link the other.
FRAMES = ("instrument/detector/data", "data/data")
KEYS = ("instrument/detector/image_key", "data/image_key")
ANGLES = ("sample/rotation_angle", "data/rotation_angle")

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # the image_key; 3 marks an invalid frame
_SAME_EXPOSURE = 0.01
_SQUARE = 1e-4  # how far an entry of a rotation matrix may be from a whole number


def read_nxtomo(path: Path, file: Any, entry: str) -> Recording:
    group = file[entry]
    name = next(name for name in FRAMES if linked(path, group, name) is not None)
    with parsing(path):
        stack = hdf5_array(path, f"{entry}/{name}", group[name])
    # The control key sets the alignment frames apart, which the plain key counts as projections.
    keys = linked(path, group, "instrument/detector/image_key_control", *KEYS)
    kinds = np.zeros(stack.shape[:1]) if keys is None else numbers(path, keys)
    angles = degrees(path, linked(path, group, *ANGLES))
    if stack.shape[:1] != kinds.shape or (angles is not None and angles.shape != kinds.shape):
        raise ValueError(f"{path} lacks an image_key or a rotation_angle for some of its frames; export it again")

    def frames(kind: int) -> Stored | None:
        return Stored.of_items([(stack, i) for i in np.flatnonzero(kinds == kind).tolist()]) if kind in kinds else None

    def pixel(axis: str) -> Any:
        return linked(path, group, f"sample/{axis}_pixel_size", f"instrument/detector/{axis}_pixel_size")

    projections, is_view = frames(_PROJECTION), kinds == _PROJECTION
    if projections is None:
        raise ValueError(f"{path} holds no projections (no frame has image_key 0); choose the file of the sample")
    is_esrf = _has_esrf_axes(path, group)
    orientation, notes = _orientation(path, group, [1, 2, 0] if is_esrf else [0, 1, 2])
    translations, unused = _translations(path, group, is_view)
    return Recording(
        projections,
        None if angles is None else angles[is_view],
        flats=frames(_FLAT),
        darks=frames(_DARK),
        notes=notes + unused + _unapplied(path, group, kinds),
        orientation=orientation,
        translations=translations,
        motors=("y_translation", "z_translation") if is_esrf else Recording.motors,
        spacing=pixel_spacing(path, pixel("y"), pixel("x")),
    )


def _has_esrf_axes(path: Path, entry: Any) -> bool:
    """Whether x runs along the beam and z up, as before version 2.0. NeXus has z along the beam and y up."""
    with parsing(path):
        stated, version = (text(entry.attrs.get(name, "")) for name in ("NeXus_Coordinate_System", "version"))
    return stated == "esrf" if stated else version.split(".")[0] in ("0", "1")


def _orientation(path: Path, entry: Any, axes: list[int]) -> tuple[Orientation, tuple[str, ...]]:
    """From the detector's transformations, whose `axes` are NeXus's x, y and z; or else from two older flags."""
    matrix, notes = _detector_rotation(path, linked(path, entry, "instrument/detector/transformations"), axes)
    if np.abs(matrix - matrix.round()).max() > _SQUARE or abs(matrix[2, 2]) < 0.5:
        notes += (f"{path.name} tilts its detector; only flips and quarter turns are applied",)
    # With z along the beam, x runs against the columns and y against the rows.
    (xx, xy), (yx, yy) = matrix[:2, :2]
    if abs(xy) > abs(xx):
        orientation = Orientation(rows=bool(yx < 0), columns=bool(xy < 0), swapped=True)
    else:
        orientation = Orientation(rows=bool(yy < 0), columns=bool(xx < 0))
    if orientation == Orientation():
        flags = [linked(path, entry, f"instrument/detector/{axis}_flipped") for axis in "yx"]
        with parsing(path):
            rows, columns = (flag is not None and text(flag[()]) in ("true", "1", "1.0") for flag in flags)
        orientation = Orientation(rows, columns)
    changes = {"rows and columns swapped": orientation.swapped, "rows reversed": orientation.rows}
    changes["columns reversed"] = orientation.columns
    if done := [change for change, is_done in changes.items() if is_done]:
        notes += (f"{path.name} says that its detector is flipped or turned: {', '.join(done)}",)
    return orientation, notes


def _detector_rotation(path: Path, group: Any, axes: list[int]) -> tuple[np.ndarray, tuple[str, ...]]:
    """The product of the rotations in an NXtransformations group, in the order of their `depends_on`."""
    from scipy.spatial.transform import Rotation

    matrix, notes = np.eye(3), tuple[str, ...]()
    with parsing(path):
        steps = {name.lower(): item for name, item in (group or {}).items() if "transformation_type" in item.attrs}
        parents = {name: text(item.attrs.get("depends_on", ".")).split("/")[-1:] for name, item in steps.items()}
        order = [name for name in TopologicalSorter(parents).static_order() if name in steps]
    for name in order:
        with parsing(path):
            kind, axis = text(steps[name].attrs["transformation_type"]), steps[name].attrs.get("vector", (0, 0, 0))
            axis = np.reshape(axis, 3).astype(float)[axes]
        if kind == "rotation" and axis.any():
            angle: Any = degrees(path, steps[name])
            with parsing(path):
                matrix @= Rotation.from_rotvec(np.ravel(angle)[0] * axis / np.linalg.norm(axis), True).as_matrix()
        elif kind == "translation" and axis[:2].any() and numbers(path, steps[name]).any():
            notes += (f"{path.name} shifts its detector by `{name}`, which is not applied; see detector_offset",)
    return matrix, notes


def _translations(path: Path, entry: Any, is_view: np.ndarray) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The stage's positions in the views, and notes on those that cannot be used."""
    found, notes = {}, tuple[str, ...]()
    for name in ("x_translation", "y_translation", "z_translation"):
        dataset = linked(path, entry, f"sample/{name}")
        if dataset is None or not np.nan_to_num(numbers(path, dataset)).any():
            continue
        positions = lengths(path, dataset)
        if positions is not None and positions.size in (1, is_view.size):
            positions = np.broadcast_to(positions, is_view.shape)[is_view]
        if positions is None or positions.size != is_view.sum() or not np.isfinite(positions).all():
            notes += (f"sample/{name} lacks a unit of length or a value for each frame, and is not applied",)
        elif positions.any():
            found[name] = positions
    return found, notes


def _unapplied(path: Path, entry: Any, kinds: np.ndarray) -> tuple[str, ...]:
    notes = []
    times = linked(path, entry, "instrument/detector/count_time")
    if times is not None and (times := numbers(path, times)).shape == kinds.shape:
        lit = times[(kinds == _PROJECTION) | (kinds == _FLAT)]
        if np.ptp(lit) > _SAME_EXPOSURE * lit.max():
            notes.append(f"the count_time runs from {lit.min():g} to {lit.max():g}, and is not applied; see normalize=")
    source = lengths(path, linked(path, entry, "instrument/source/distance"))
    if source is not None and source.size and source[0]:
        notes.append(f"{path.name} has its source {abs(source[0]):g} mm away, but no geometry; see source_distance")
    for name in ("x_rotation_axis_pixel_position", "estimated_cor_from_motor"):
        dataset = linked(path, entry, f"instrument/detector/{name}")
        if dataset is not None and (values := numbers(path, dataset)).any():
            notes.append(f"{path.name} gives {name} as {values[0]:g}, which is not applied; see detector_offset")
    return tuple(notes)
