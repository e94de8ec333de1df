"""Formats that hold named arrays: NumPy, HDF5 and MATLAB."""

import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from lddmm_torch.io.files import check_fits, damaged, parsing, require
from lddmm_torch.io.hdf5_trial import fatal_file
from lddmm_torch.io.stored import Frame, Stored

_LARGEST_CACHE, _CACHE_SLOTS = 2**30, 100_003  # bytes; and a prime, as HDF5 advises
_MATLAB_CLASSES = {"float64": "double", "float32": "single"}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def npy_arrays(path: Path) -> dict[str, Stored]:
    """The one array of an `.npy` file."""
    with parsing(path), path.open("rb") as file:
        shape, dtype = _npy_header(file)

    @parsing(path)
    def load() -> np.ndarray:
        return np.load(path, allow_pickle=False)

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        with parsing(path):
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            yield from (np.array(mapped[index, rows]) for index in indices)

    return {path.stem: Stored(Frame(path, "npy", shape, dtype), load, parts)}


def npz_arrays(path: Path) -> dict[str, Stored]:
    """The arrays of an `.npz` file; an entry `pixel_size` gives their spacing."""

    def load(name: str) -> np.ndarray:
        with parsing(path), np.load(path, allow_pickle=False) as archive:
            return archive[name]

    arrays = {}
    with parsing(path), zipfile.ZipFile(path) as archive:
        for name in (member[:-4] for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(f"{name}.npy") as file:
                arrays[name] = Stored(Frame(path, "npz", *_npy_header(file), key=name), partial(load, name))
    if "pixel_size" not in arrays:
        return arrays
    size = arrays["pixel_size"].read().astype(float).ravel()
    for name, stored in arrays.items():
        if len(size) in (1, len(stored.shape)):
            spacing = tuple(np.resize(size, len(stored.shape)).tolist())
            arrays[name] = replace(stored, frame=replace(stored.frame, spacing=spacing))
    return arrays


def open_hdf5(path: Path) -> Any:
    h5py = require("h5py", "reading HDF5")
    if fatal := fatal_file(path.resolve()):
        raise damaged(fatal, "its strings are broken")
    with parsing(path):
        return h5py.File(path, "r")


def hdf5_array(path: Path, name: str, dataset: Any) -> Stored:
    """An open h5py dataset as a value that outlives its file handle."""
    h5py = require("h5py", "reading HDF5")

    def load() -> np.ndarray:
        with parsing(path), h5py.File(path, "r") as file:
            return np.asarray(_readable(file[name])[()])

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        with parsing(path), h5py.File(path, "r", rdcc_nbytes=layer, rdcc_nslots=_CACHE_SLOTS) as file:
            data = _readable(file[name])
            yield from (data[index, rows] for index in indices)

    shape = dataset.shape or ()
    # A cache for one layer of chunks, each of which would else be unpacked again for every item in it.
    sides = [side + chunk for side, chunk in zip(shape[1:], dataset.chunks[1:], strict=True)] if dataset.chunks else []
    layer = min(_LARGEST_CACHE, math.prod([*(dataset.chunks or ())[:1], *sides, dataset.dtype.itemsize]))
    micrometers = np.ravel(dataset.attrs.get("element_size_um", ()))
    spacing = tuple(float(size) / 1e3 for size in micrometers[-len(shape) :]) if len(micrometers) >= len(shape) else ()
    return Stored(Frame(path, "hdf5", shape, dataset.dtype, name, spacing or None), load, parts)


def _readable(dataset: Any) -> Any:
    """Catch the two cases in which HDF5 itself gives no useful error."""
    h5py = require("h5py", "reading HDF5")
    if dataset.is_virtual:  # a missing source would be read as zeros
        own = Path(dataset.file.filename)
        for name, entry in {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}:
            # HDF5 also looks for a file that has moved from an absolute path beside the one that names it.
            beside = [own.with_name(Path(name).name)] if Path(name).is_absolute() else []
            places = [own] if name == "." else [own.parent / name, *beside]
            if (place := next((place for place in places if place.is_file()), None)) is None:
                raise FileNotFoundError(f"its data lie in {name}, which is missing")
            with h5py.File(place, "r") as file:
                if file.get(entry) is None:
                    raise FileNotFoundError(f"its data lie in {entry} of {name}, which is missing")
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not all(h5py.h5z.filter_avail(code) for code in filters):
        require("hdf5plugin", f"the compression of {dataset.file.filename}")
    return dataset


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """Every dataset of an HDF5 file by its path, and those of other files that it links to."""
    h5py = require("h5py", "reading HDF5")
    arrays, missing, seen = dict[str, Stored](), list[str](), set[Any]()

    def add(name: str, link: Any) -> None:
        if (item := file.get(name)) is None:
            missing.extend([link.filename] if isinstance(link, h5py.ExternalLink) else [])
        elif isinstance(item, h5py.Dataset) and not isinstance(link, h5py.SoftLink) and item.id not in seen:
            seen.add(item.id)
            arrays[name] = hdf5_array(path, name, item)
        elif isinstance(item, h5py.Group) and isinstance(link, h5py.ExternalLink):
            item.visit(lambda inner: add(f"{name}/{inner}", None))

    with open_hdf5(path) as file, parsing(path):
        file.visititems_links(add)
    if missing and not any(len(stored.shape) > 1 for stored in arrays.values()):
        raise ValueError(f"{path} links to a missing file, {missing[0]}; put the linked file beside it")
    return arrays


def matlab_arrays(path: Path, key: str | None = None) -> dict[str, Stored]:
    """The arrays of a MATLAB file, in MATLAB's order of axes; the field of a struct is named `struct/field`."""
    import scipy.io

    variable = key.replace(".", "/").strip("/").split("/")[0] if key else None
    with parsing(path), path.open("rb") as file:
        is_hdf5 = scipy.io.matlab.matfile_version(file)[0] == 2
    if is_hdf5:
        reader = require("pymatreader", "reading MATLAB v7.3")
        shapes = [(name.split("/")[0], stored.shape) for name, stored in hdf5_arrays(path).items()]
    else:
        with parsing(path):
            shapes = [(name, shape) for name, shape, _ in scipy.io.whosmat(path)]
    wanted = [variable] if variable in dict(shapes) else None
    for name, shape in shapes:
        if wanted is None or name in wanted:
            check_fits(path, shape, 16, "bin or crop it first")
    with parsing(path):
        if is_hdf5:
            content = reader.read_mat(path, variable_names=wanted)
        else:
            content = scipy.io.loadmat(path, variable_names=wanted, simplify_cells=True)
    format = "mat73" if is_hdf5 else "mat"
    arrays = {name: Stored.of(array, path, format, name) for name, array in _flatten(content, "")}
    if not arrays:
        raise damaged(path, "no variable in it")
    return arrays


def _flatten(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, Mapping):
        for field, item in value.items():
            if not field.startswith("__"):
                yield from _flatten(item, f"{name}/{field}".lstrip("/"))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        for number, item in enumerate(value, start=1):
            yield from _flatten(item, f"{name}/{number}")
    else:
        yield name, np.asarray(value)


@contextmanager
def hdf5_dataset(path: Path, frame: Frame, dtype: np.dtype) -> Iterator[Any]:
    """Yield a new file's dataset, with the key, shape and spacing of `frame`."""
    with require("h5py", "writing HDF5").File(path, "w") as file:
        dataset = file.create_dataset(frame.key or "image", frame.shape, dtype)
        if frame.spacing:
            dataset.attrs["element_size_um"] = np.multiply(frame.spacing, 1e3)
        yield dataset


def write_container(path: Path, array: np.ndarray, frame: Frame) -> None:
    """Write an array in the format of `frame`, under its key."""
    key = frame.key or "image"
    variable = next((part for part in reversed(key.split("/")) if part.isidentifier()), "image")
    if frame.format == "npy":
        np.save(path, array)
    elif frame.format == "npz":
        entries: dict[str, Any] = {key: array} | ({"pixel_size": np.array(frame.spacing)} if frame.spacing else {})
        np.savez_compressed(path, **entries)
    elif frame.format == "hdf5":
        with hdf5_dataset(path, frame, array.dtype) as dataset:
            dataset[...] = array
    elif frame.format == "mat" and array.nbytes < 2**31:  # the limit of version 5
        import scipy.io

        scipy.io.savemat(path, {variable: array}, do_compression=True)
    else:
        with require("h5py", "writing MATLAB v7.3").File(path, "w", userblock_size=512) as file:
            dataset = file.create_dataset(variable, data=array.T)
            dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(array.dtype.name, array.dtype.name))
        with path.open("r+b") as raw:
            raw.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")
