"""TIFF pictures and stacks, through tifffile."""

import logging
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import damaged, parsing
from lddmm_torch.io.pictures import ORIENTATION_TAG, orientation_notes, to_gray, upright
from lddmm_torch.io.stored import Frame, Stored, choose
from lddmm_torch.io.tiff_tags import Spacing, calibration, ome_pixels, palette, tiff_spacing

TIFF_SUFFIXES = (".tif", ".tiff")
_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32)
_WHITE_IS_ZERO = 0
_SMALL_TIFF = 2**32 - 2**25  # bytes of pixels, which leave room for the tags within 32-bit offsets


@contextmanager
def _tiff(path: Path) -> Iterator[Any]:
    """Open a TIFF file. Where pages are missing tifffile only logs an error and goes on, so that is raised here."""
    import tifffile

    errors = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "missing" in record.getMessage().lower():
            errors.append(re.sub(r"^<.*?> ", "", record.getMessage()))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with parsing(path), tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(collect)
    if errors:
        raise damaged(path, errors[0])


def tiff_array(path: Path, key: str | None = None, is_labels: bool = False) -> Stored:
    """A TIFF picture or stack; `key` numbers the series of a file that has several of different shapes."""
    with _tiff(path) as file:
        ome = ome_pixels(file)  # before tifffile parses the same XML for its series
        arrays = {
            str(number): _series(path, file, [number], ome[number] if number < len(ome) else {}, is_labels)
            for number in range(len(file.series))
        }
        is_plain = all(series.axes == "YX" for series in file.series)
        if key is None and is_plain and len(arrays) > 1 and len({stored.shape for stored in arrays.values()}) == 1:
            # A stack that was appended a page at a time.
            return _series(path, file, list(range(len(arrays))), ome[0] if ome else {}, is_labels)
    if not arrays:
        raise damaged(path, "no picture in it")
    return choose(path, arrays, key)


def _series(path: Path, file: Any, numbers: list[int], ome: dict[str, str], is_labels: bool) -> Stored:
    """One series, or the stack of several single pictures."""
    series = file.series[numbers[0]]
    # tifffile has long stored a stack of 3 or 4 slices as the color planes of one picture.
    is_color = "S" in series.axes and not (series.axes == "SYX" and file.is_shaped)
    channels = series.axes.index("S") if is_color else None
    shape = tuple(size for axis, size in enumerate(series.shape) if axis != channels)
    if len(numbers) > 1:
        shape = (len(numbers), *shape)
    is_paged = "S" not in series.axes and len(shape) == 3 and len(series.pages) * len(numbers) == shape[0] > 1

    page = series.keyframe
    table, notes = calibration(path, file, series.dtype)
    colors = palette(page) if table is None else None
    is_inverted = page.photometric == _WHITE_IS_ZERO and table is None and series.dtype.kind in "ub"
    if file.is_imagej and colors is not None and np.array_equal(colors.T, [range(255, -1, -1)] * 3):
        colors, is_inverted = None, True  # ImageJ's inverted LUT, which its masks have
    orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
    spacing, spacing_notes = tiff_spacing(path, file, ome)
    notes += spacing_notes + orientation_notes(path, orientation)
    if orientation in (5, 6, 7, 8):
        shape, spacing = (*shape[:-2], shape[-1], shape[-2]), spacing and (spacing[0], spacing[2], spacing[1])
    dtype = series.dtype if table is None else table.dtype
    if colors is not None:
        dtype = np.result_type(dtype, colors.dtype)
        notes += (f"the pixels of {path.name} are indices into a palette, which is applied if it is gray",)
    if (file.is_imagej or file.is_ome) and "C" in series.axes:
        notes += (f"the {series.shape[series.axes.index('C')]} channels of {path.name} are read as a stack",)

    def values(pixels: np.ndarray, colors: np.ndarray | None) -> np.ndarray:
        if channels is not None:
            pixels = to_gray(path, np.moveaxis(pixels, channels, -1))
        if table is not None:
            pixels = table[pixels]
        elif colors is not None:
            pixels = _through_palette(path, pixels, colors, is_labels or file.is_imagej).astype(dtype)
        return upright(pixels, orientation)

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        with _tiff(path) as file:
            pages = [page for number in numbers for page in file.series[number].pages]
            for index in indices:
                own = None if colors is None else palette(pages[index].aspage())  # each page may have another
                yield values(pages[index].asarray(), colors if own is None else own)[rows]

    def load() -> np.ndarray:
        if len(numbers) > 1 or (is_paged and colors is not None):
            return np.stack(list(parts(range(shape[0]), slice(None))))
        with _tiff(path) as file:
            pixels = file.asarray(series=numbers[0])
        if pixels.shape != series.shape:
            raise damaged(path, f"{pixels.shape} of {series.shape} pixels")
        return values(pixels, colors)

    frame = Frame(path, "ome" if file.is_ome else "tiff", shape, dtype)
    black = 2.0**page.bitspersample - 1 if is_inverted else None
    return with_spacing(Stored(frame, load, parts if is_paged else None, notes, black=black), spacing)


def _through_palette(path: Path, indices: np.ndarray, colors: np.ndarray, is_for_show: bool) -> np.ndarray:
    """The grays that the indices stand for. Colors only show the indices, which are then the values."""
    indices = indices.astype(np.uint8) if indices.dtype == bool else indices
    if indices.dtype.kind != "u" or indices.max() >= len(colors):
        raise damaged(path, "pixels outside the palette")
    is_colored = np.ptp(colors, axis=1) > 0
    if not (is_colored if is_for_show else is_colored[indices]).any():
        return colors[:, 0][indices]
    if not is_for_show:
        warnings.warn(f"{path} has a palette of colors; its indices are taken as the values.", stacklevel=1)
    return indices


def with_spacing(stored: Stored, spacing: Spacing | None) -> Stored:
    """The array with a voxel size. A stack that states none between its slices takes that of the columns."""
    if spacing is None:
        return stored
    between, row, column = spacing
    notes = stored.notes
    if between is None and len(stored.shape) > 2:
        notes += (f"{stored.frame.path} gives no slice spacing; taking that of the columns, {column:g} mm",)
    full = (between or column,) * (len(stored.shape) - 2) + (row, column)
    return replace(stored, frame=replace(stored.frame, spacing=full), notes=notes, slice_spacing=between)


def _imagej_options(axes: str, spacing: tuple[float, ...] | None) -> dict[str, Any]:
    if spacing is None:
        return {"imagej": True, "metadata": {"axes": axes}}
    unit, scale = ("mm", 1.0) if min(spacing) >= 1e-3 else ("um", 1e3)  # TIFF's fractions have 32 bits
    metadata = {"axes": axes, "unit": unit} | ({"spacing": spacing[-3] * scale} if len(spacing) > 2 else {})
    return {"imagej": True, "resolution": (1 / (spacing[-1] * scale), 1 / (spacing[-2] * scale)), "metadata": metadata}


def write_tiff(path: Path, array: np.ndarray, spacing: tuple[float, ...] | None, ome: bool = False) -> None:
    """Write a picture or a stack with its spacing in mm: in ImageJ's way where that has the type, else in OME's."""
    write_tiff_pages(path, array, array.shape, array.dtype, spacing, ome)


def write_tiff_pages(
    path: Path,
    pages: np.ndarray | Iterator[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    spacing: tuple[float, ...] | None,
    ome: bool,
) -> None:
    """`write_tiff` for a stack that may come a page at a time."""
    import tifffile

    axes = "TZYX"[-len(shape) :]
    options: dict[str, Any] = {"photometric": "minisblack", "bigtiff": math.prod(shape) * dtype.itemsize > _SMALL_TIFF}
    if spacing is not None and (ome or dtype not in _IMAGEJ_TYPES):
        options |= {"ome": True, "metadata": {"axes": axes}}
        for axis, size in zip("XYZ", spacing[::-1], strict=False):
            options["metadata"] |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "mm"}
    elif spacing is not None:
        options = _imagej_options(axes, spacing)
    tifffile.imwrite(path, pages, shape=shape, dtype=dtype, **options)


@contextmanager
def hyperstack_writer(
    path: Path, frame: Frame, dtype: np.dtype, count: int, interval: float | None
) -> Iterator[Callable[[np.ndarray], object]]:
    """Yield a function that appends each of `count` arrays of the frame's shape to an ImageJ hyperstack."""
    import tifffile

    dtype = dtype if dtype in _IMAGEJ_TYPES else np.dtype(np.float32)
    options = _imagej_options("T" + "ZYX"[-len(frame.shape) :], frame.spacing)
    if interval:
        options["metadata"]["finterval"] = interval
    with warnings.catch_warnings(action="ignore"):  # it would remark on ImageJ's own way to pass 4 GB
        space: Any = tifffile.imwrite(path, shape=(count, *frame.shape), dtype=dtype, returnoffset=True, **options)
    with path.open("r+b") as file:
        file.seek(space[0])
        yield lambda array: file.write(np.ascontiguousarray(array, dtype).data)
