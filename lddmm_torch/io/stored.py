"""An array in a file, known by its header until its values are asked for."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lddmm_torch.io.files import check_fits, listing
from lddmm_torch.io.placement import Placement

if TYPE_CHECKING:
    from lddmm_torch.io.dicom.identity import Identity

Parts = Callable[[Iterable[int], slice], Iterator[np.ndarray]]


@dataclass(frozen=True)
class Frame:
    """Where an array came from and how it was stored. Shape, spacing and placement follow the stored axes."""

    path: Path
    format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    key: str | None = None
    spacing: tuple[float, ...] | None = None  # in mm
    placement: Placement | None = None
    unit: float = 1.0  # the file's unit of length, in mm
    space: str = "LPS"  # or RAS: how the file itself counts its coordinates
    nifti_code: int = 1  # what a NIfTI file's coordinates refer to; 1 is the scanner
    qform: Placement | None = None  # where that of a NIfTI file differs from its sform
    dicom: "Identity | None" = None
    axes: tuple[int, ...] = ()  # the stored axis behind each axis of the image
    hounsfield: bool = False
    is_resampled: bool = False  # so that its indices are no longer those of the file

    def to_stored(self, array: np.ndarray) -> np.ndarray:
        """Give an array of the image's shape the stored order of axes, those of length 1 included."""
        return array.transpose(np.argsort(self.axes)).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Stored:
    """`load()` gives the array. `parts(indices, rows)` yields `array[index, rows]` without holding the rest."""

    frame: Frame
    load: Callable[[], np.ndarray]
    parts: Parts | None = None
    notes: tuple[str, ...] = ()
    slice_origins: np.ndarray | None = None  # (slices, 3), where the file places each slice by itself
    slice_spacing: float | None = None  # as a TIFF file states it, even one of a single slice
    black: float | None = None  # where the file shows larger values darker: the value that is shown black
    has_ct_numbers: bool = False  # as the file says

    @classmethod
    def of(cls, array: np.ndarray, path: Path, format: str, key: str | None = None) -> "Stored":
        """Wrap an array that is in memory already."""
        return cls(Frame(path, format, array.shape, array.dtype, key), lambda: array)

    @classmethod
    def of_parts(cls, frame: Frame, parts: Parts) -> "Stored":
        """An array that is read an item at a time."""

        def load() -> np.ndarray:
            array = np.empty(frame.shape, frame.dtype)
            for index, item in enumerate(parts(range(len(array)), slice(None))):
                array[index] = item
            return array

        return cls(frame, load, parts)

    @classmethod
    def of_items(cls, places: Sequence[tuple["Stored", int]]) -> "Stored":
        """The stack of some items, each given by its own stack and its index there."""

        def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
            for stack, run in groupby((places[index] for index in indices), key=lambda place: place[0]):
                yield from stack.each([index for _, index in run], rows)

        first, dtype = places[0][0], np.result_type(*{stack.frame.dtype for stack, _ in places})
        return cls.of_parts(replace(first.frame, shape=(len(places), *first.shape[1:]), dtype=dtype), parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame.shape

    def check_real(self) -> None:
        """Raise unless the values are real numbers."""
        path, dtype = self.frame.path, self.frame.dtype
        if dtype.hasobject:
            raise ValueError(f"{path} holds Python objects, which are never unpickled; save a plain array of numbers")
        if dtype.kind not in "biuf":
            raise ValueError(f"{path} holds values of type {dtype}; save a plain array of real numbers")
        if 0 in self.shape:
            raise ValueError(f"{path} holds an empty array of shape {self.shape}; export it again")

    def read(self, cure: str = "bin or crop it first") -> np.ndarray:
        """All values, once the header shows that they and a floating-point copy fit in memory."""
        self.check_real()
        size = self.frame.dtype.itemsize + np.result_type(self.frame.dtype, np.float32).itemsize
        check_fits(self.frame.path, self.shape, size, cure)
        return self.load()

    def sliceable(self) -> "Stored":
        """This array with `parts`: a format that cannot be read in parts is loaded now, once."""
        self.check_real()
        if self.parts is not None:
            return self
        array = self.read("save it as HDF5, NPY or TIFF with the views first, which are read a view at a time")
        return replace(self, load=lambda: array, parts=lambda indices, rows: (array[i, rows] for i in indices))

    def each(self, indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        """Yield `array[index, rows]` for each index."""
        return (self.parts or self.sliceable().each)(indices, rows)

    def transposed(self, axes: tuple[int, ...]) -> "Stored":
        """The array with its axes in another order."""
        frame = replace(self.frame, shape=tuple(self.shape[axis] for axis in axes))
        return Stored(frame, lambda: self.load().transpose(axes), notes=self.notes)


def choose(path: Path, arrays: Mapping[str, Stored], key: str | None, rank: int = 2) -> Stored:
    """The array named `key`, or else the only one with at least `rank` axes longer than 1."""

    def describe(names: Iterable[str]) -> str:
        return listing([f"{name} {arrays[name].shape}" for name in names]) or "nothing"

    if key is not None:
        for name in (key, key.strip("/"), key.replace(".", "/")):
            if name in arrays:
                return arrays[name]
        raise ValueError(f"{path} has no array {key!r}; set key= to one of: {describe(arrays)}")
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    candidates = [
        name
        for name, stored in arrays.items()
        if stored.frame.dtype.kind in "biufc" and sum(size > 1 for size in stored.shape) >= rank
    ]
    if not candidates:
        raise ValueError(f"{path} holds no {rank}D or larger array of numbers, but {describe(arrays)}; check the path")
    if len(candidates) > 1:
        raise ValueError(f"{path} holds several arrays; set key= to one of: {describe(candidates)}")
    return arrays[candidates[0]]
