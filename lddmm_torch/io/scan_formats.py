"""Finding the reader for a scan."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.containers import hdf5_arrays, matlab_arrays, open_hdf5
from lddmm_torch.io.files import listing, parsing, require, suffix_of
from lddmm_torch.io.formats import HDF5_SUFFIXES, open_array
from lddmm_torch.io.scanners import nxtomo
from lddmm_torch.io.scanners.archive import read_archive
from lddmm_torch.io.scanners.cil import is_cil, read_cil
from lddmm_torch.io.scanners.dicom import holds_dicom, read_dicom_projections
from lddmm_torch.io.scanners.exchange import read_exchange
from lddmm_torch.io.scanners.folder import read_folder
from lddmm_torch.io.scanners.hdf5 import linked, one_scan
from lddmm_torch.io.scanners.helsinki import read_helsinki
from lddmm_torch.io.scanners.nikon import fitted_copy, read_nikon
from lddmm_torch.io.scanners.phoenix import read_phoenix
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.scanners.skyscan import is_skyscan, read_skyscan
from lddmm_torch.io.scanners.tilt_series import with_tilts
from lddmm_torch.io.scanners.zeiss import read_zeiss
from lddmm_torch.io.stored import Stored, choose

_DESCRIPTIONS: dict[str, Callable[[Path], Recording]] = {
    ".xtekct": read_nikon,
    ".log": read_skyscan,
    ".pca": read_phoenix,
    ".txrm": read_zeiss,
}


def open_recording(path: Path, key: str | None, angles_deg: np.ndarray | None = None) -> Recording:
    """Recognize the layout of a scan; any other array is taken as bare projections.

    `angles_deg` are those that the caller brings. They order the pictures of a folder, if their names hold them.
    """
    suffix = suffix_of(path) if path.is_file() else ""
    if suffix in _DESCRIPTIONS:
        return _DESCRIPTIONS[suffix](path)
    if suffix == ".mat":
        arrays = matlab_arrays(path, key)
        return read_helsinki(path, arrays, key) or Recording(choose(path, arrays, key))
    if suffix == ".npz":
        return read_archive(path, key)
    if suffix in HDF5_SUFFIXES:
        return _hdf5(path, key)
    if holds_dicom(path):
        return read_dicom_projections(path, key) or _bare(open_array(path, key))
    if path.is_dir():
        return _folder(path, key, angles_deg)
    recording = _bare(open_array(path, key))
    if recording.projections.frame.format == "mrc":
        return with_tilts(path, recording, angles_deg is not None)
    return recording


def _bare(stored: Stored) -> Recording:
    """An array, with the detector's pixel if its header gives one."""
    frame, notes = stored.frame, []
    if stored.black is not None:
        notes.append(f"{frame.path.name} is meant to be shown with 0 as white; its values are taken as they are")
    spacing = None if len(frame.shape) < 2 else frame.spacing
    if frame.placement is not None and spacing and set(spacing) == {1} and not frame.placement.origin.any():
        notes.append(f"{frame.path.name} has spacing 1 and origin 0, which is taken to mean that none were set")
        spacing = None
    return Recording(stored, notes=tuple(notes), spacing=spacing)


def _folder(folder: Path, key: str | None, angles_deg: np.ndarray | None) -> Recording:
    """By the scanner's description in it, unless the caller describes the scan."""
    described = [file for file in sorted(folder.iterdir()) if file.is_file() and suffix_of(file) in _DESCRIPTIONS]
    described = [file for file in described if file.name[0] != "." and (suffix_of(file) != ".log" or is_skyscan(file))]
    described = [file for file in described if file not in map(fitted_copy, described)]
    names = listing([file.name for file in described])
    if described and key is None and angles_deg is None:
        if len(described) > 1:
            raise ValueError(f"{folder} holds several scans; give the path of one of: {names}")
        return open_recording(described[0], None).noting(f"the scan is read as {names} describes it")
    recording = read_folder(folder, key, angles_deg)
    recording = replace(recording, spacing=_bare(recording.projections).spacing)
    return recording.noting(*[f"{names} is not used; give its path to take the geometry from it"] * bool(described))


def _hdf5(path: Path, key: str | None) -> Recording:
    h5py = require("h5py", "reading HDF5")
    with open_hdf5(path) as file:
        with parsing(path):
            is_from_cil = is_cil(file)
            groups = [name for name in file if isinstance(file.get(name), h5py.Group)]
            entries = groups + [f"{g}/{n}" for g in groups for n in file[g] if isinstance(file[g].get(n), h5py.Group)]
            entries = [entry for entry in entries if any(name in file[entry] for name in nxtomo.KEYS + nxtomo.ANGLES)]
            nexus = {f"{entry}/{name}": entry for entry in entries for name in nxtomo.FRAMES if name in file[entry]}
            exchange = [f"{group}/data" for group in groups if group.startswith("exchange") and "data" in file[group]]
            # An entry may be linked under a second name, and a subentry is its entry's own account of the scan.
            distinct = {file[entry].id: entry for entry in reversed(nexus.values())}.values()
            scans = [one for one in sorted(distinct) if not any(other.startswith(f"{one}/") for other in distinct)]
        if is_from_cil:
            return read_cil(path, file, key)
        name = key.strip("/") if key and key.strip("/") in nexus else one_scan(path, [*scans, *exchange], key)
        if name is None:
            return _bare(choose(path, hdf5_arrays(path), key))
        linked(path, file, name)
        if name in exchange:
            return read_exchange(path, file, name.split("/")[0])
        return nxtomo.read_nxtomo(path, file, nexus.get(name, name))
