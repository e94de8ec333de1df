"""Files that hold more than projections: Data Exchange, NXtomo and the Helsinki `CtData` struct."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.containers import hdf5_array, hdf5_arrays, matlab_arrays
from lddmm_torch.io.files import listing, millimeters, parsing, require, suffix_of
from lddmm_torch.io.formats import HDF5_SUFFIXES, open_array
from lddmm_torch.io.selection import check_views
from lddmm_torch.io.stored import Stored, choose
from lddmm_torch.tomography import ConeBeam, FanBeam, Geometry

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image_key; 3 marks an invalid frame


@dataclass(frozen=True)
class Recording:
    """What a file holds of a scan. Projections, flats and darks have their frames on the first axis."""

    projections: Stored
    angles_deg: np.ndarray | None = None
    geometry: Geometry | None = None
    flats: Stored | None = None
    darks: Stored | None = None
    is_logged: bool = False  # by the definition of the format
    notes: tuple[str, ...] = ()


def open_recording(path: Path, key: str | None) -> Recording:
    """Recognize the layout of a scan file; any other array is taken as bare projections."""
    if path.is_file() and suffix_of(path) == ".mat":
        arrays = matlab_arrays(path, key)
        return _helsinki(path, arrays, key) or Recording(choose(path, arrays, key))
    if path.is_file() and suffix_of(path) in HDF5_SUFFIXES:
        return _hdf5(path, key)
    return Recording(open_array(path, key))


def _one_of(path: Path, scans: list[str], key: str | None) -> str | None:
    """The scan that `key` names by its data or by a group above it."""
    if key is not None:
        key = key.strip("/")
        scans = [name for name in scans if any(f"{name}/".startswith(f"{k}/") for k in (key, key.replace(".", "/")))]
    if len(scans) > 1:
        raise ValueError(f"{path} holds several scans; set key= to one of: {listing(scans)}")
    return scans[0] if scans else None


def _helsinki(path: Path, arrays: Mapping[str, Stored], key: str | None) -> Recording | None:
    parts = [name.rpartition("/") for name in arrays]
    scans = [
        f"{struct}/{field}"
        for struct, _, field in parts
        if field.startswith("sinogram") and f"{struct}/parameters/distanceSourceOrigin" in arrays
    ]
    name = _one_of(path, scans, key)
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
    return Recording(projections, angles, geometry, is_logged=True)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _hdf5(path: Path, key: str | None) -> Recording:
    h5py = require("h5py", "reading HDF5")
    with parsing(path):
        file = h5py.File(path, "r")
    with file:
        with parsing(path):
            groups = [name for name in file if isinstance(file.get(name), h5py.Group)]
            entries = groups + [f"{g}/{n}" for g in groups for n in file[g] if isinstance(file[g].get(n), h5py.Group)]
            nexus = {
                f"{entry}/instrument/detector/data": entry
                for entry in entries
                if f"{entry}/instrument/detector/image_key" in file
            }
            exchange = [f"{group}/data" for group in groups if group.startswith("exchange") and "data" in file[group]]
        name = _one_of(path, [*nexus, *exchange], key)
        if name is None:
            return Recording(choose(path, hdf5_arrays(path), key))
        if file.get(name) is None:
            raise ValueError(f"{path} lacks {name}, or links to a missing file; put the linked file beside it")
        return _nxtomo(path, file, nexus[name]) if name in nexus else _data_exchange(path, file, name.split("/")[0])


def _degrees(path: Path, dataset: Any) -> np.ndarray | None:
    if dataset is None:
        return None
    with parsing(path):
        angles = np.ravel(dataset[()]).astype(float)
        unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", "degree")))
    if not unit.startswith(("deg", "rad", "°")):
        raise ValueError(f"the angles in {path} have the unit {unit!r}; set their `units` to degree or rad")
    return np.rad2deg(angles) if unit.startswith("rad") else angles


def _pixel_note(path: Path, dataset: Any) -> tuple[str, ...]:
    """Such files do not say how much the beam and the optics magnify, so the pixel size is only reported."""
    if dataset is None or dataset.dtype.kind != "f" or dataset.size != 1:
        return ()
    unit = millimeters(_text(dataset.attrs.get("units", "")))
    if unit is None:
        return ()
    return (f"{path.name} gives a detector pixel of {np.ravel(dataset[()])[0] * unit:g} mm; see detector_spacing",)


def _data_exchange(path: Path, file: Any, group: str) -> Recording:
    def frames(field: str) -> Stored | None:
        dataset = file[group].get(field)
        if dataset is None or not dataset.size:
            return None
        stored = hdf5_array(path, f"{group}/{field}", dataset)
        axes = _text(dataset.attrs.get("axes", "theta:y:x")).split(":")
        if dataset.ndim == 3 and sorted(axes)[1:] == ["x", "y"] and axes[1:] != ["y", "x"]:
            return stored.transposed((axes.index(min(axes)), axes.index("y"), axes.index("x")))
        return stored

    projections = frames("data")
    if projections is None:
        raise ValueError(f"{path} holds no projections in {group}/data; export it again")
    notes = _pixel_note(path, file.get("measurement/instrument/detector/actual_pixel_size_x"))
    angles = _degrees(path, file[group].get("theta"))
    return Recording(projections, angles, flats=frames("data_white"), darks=frames("data_dark"), notes=notes)


def _nxtomo(path: Path, file: Any, entry: str) -> Recording:
    detector = file[entry]["instrument/detector"]
    with parsing(path):
        stack = hdf5_array(path, f"{entry}/instrument/detector/data", detector["data"])
        # The control key sets the alignment frames apart, which the plain key counts as projections.
        kinds = np.ravel(detector.get("image_key_control", detector["image_key"])[()])
    angles = _degrees(path, file[entry].get("sample/rotation_angle"))
    if stack.shape[:1] != kinds.shape or (angles is not None and angles.shape != kinds.shape):
        raise ValueError(f"{path} lacks an image_key or a rotation_angle for some of its frames; export it again")

    def frames(kind: int) -> Stored | None:
        return stack.subset(np.flatnonzero(kinds == kind)) if kind in kinds else None

    projections = frames(_PROJECTION)
    if projections is None:
        raise ValueError(f"{path} holds no projections (no frame has image_key 0); choose the file of the sample")
    angles = None if angles is None else angles[kinds == _PROJECTION]
    notes = _pixel_note(path, detector.get("x_pixel_size"))
    return Recording(projections, angles, flats=frames(_FLAT), darks=frames(_DARK), notes=notes)
