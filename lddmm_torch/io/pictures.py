"""TIFF, PNG and JPEG files, and numbered folders of them."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import damaged, existing, listing, millimeters, natural_order, parsing, require, suffix_of
from lddmm_torch.io.stored import Frame, Stored, choose

TIFF_SUFFIXES = (".tif", ".tiff")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_JPEG_CHROMA_NOISE = 4  # gray levels by which compression may part the channels of a gray picture


def _gray(path: Path, pixels: np.ndarray, tolerance: int = 0) -> np.ndarray:
    """The one channel of a gray picture stored with several on the last axis; what is transparent becomes black."""
    has_alpha = pixels.shape[-1] in (2, 4)
    colors = pixels[..., :-1] if has_alpha else pixels
    if np.any(np.ptp(colors, axis=-1) > tolerance):
        raise ValueError(f"{path} is a color picture, and its colors are no measured values; export it in grayscale")
    gray = colors[..., colors.shape[-1] // 2]
    if has_alpha and pixels.dtype.kind == "u":
        return np.rint(gray * (pixels[..., -1] / np.iinfo(pixels.dtype).max)).astype(pixels.dtype)
    return gray


def picture_array(path: Path) -> Stored:
    """A PNG, JPEG or BMP file."""
    import PIL.Image

    with parsing(path), PIL.Image.open(path) as picture, path.open("rb") as file:
        shape, mode, format = picture.size[::-1], picture.mode, picture.format
        is_16_bit = format == "PNG" and file.read(25)[24] == 16
    is_gray = mode in ("1", "L", "F") or mode.startswith("I")
    dtype = np.dtype(np.uint16 if is_16_bit else np.uint8)

    def load() -> np.ndarray:
        with parsing(path), PIL.Image.open(path) as picture:
            pixels = np.asarray(picture if is_gray else picture.convert("RGBA"))
            if is_16_bit and not is_gray:  # Pillow keeps only the upper 8 bits of these
                sitk = require("SimpleITK", "reading a 16-bit PNG with several channels")
                pixels = sitk.GetArrayFromImage(sitk.ReadImage(str(path)))
        return pixels if is_gray else _gray(path, pixels, _JPEG_CHROMA_NOISE if format == "JPEG" else 0)

    return Stored(Frame(path, "png", shape, dtype), load)


@contextmanager
def _tiff(path: Path) -> Iterator[Any]:
    """Open a TIFF file. Where pages are missing tifffile only logs an error and goes on, so that is raised here."""
    import tifffile

    errors = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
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


def _tiff_spacing(file: Any) -> tuple[float | None, float, float] | None:
    """(slice, row, column) spacing in mm. Dots per inch are a default of drawing programs, and are ignored."""
    if file.is_ome:
        found = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata))
        z, y, x = (float(found.get(a, 0)) * (millimeters(found.get(f"{a}Unit", "um")) or 0) for a in "ZYX")
        return (z or None, y, x) if x and y else None
    page, imagej = file.pages.first, file.imagej_metadata or {}
    unit = millimeters(imagej.get("unit")) or {3: 10.0, 4: 1.0, 5: 1e-3}.get(int(page.resolutionunit))
    x, y = page.resolution
    if not (unit and x and y):
        return None
    z = imagej.get("spacing", 1.0 if imagej.get("images", 1) > 1 else 0.0)  # ImageJ leaves out a spacing of 1
    return abs(z) * unit or None, unit / y, unit / x


def _with_spacing(stored: Stored, spacing: tuple[float | None, float, float] | None) -> Stored:
    if spacing is None:
        return stored
    between, row, column = spacing
    notes: tuple[str, ...] = ()
    if between is None and len(stored.shape) > 2:
        notes = (f"{stored.frame.path} gives no slice spacing; taking that of the columns, {column:g} mm",)
    full = (between or column,) * (len(stored.shape) - 2) + (row, column)
    return replace(stored, frame=replace(stored.frame, spacing=full), notes=notes)


def tiff_array(path: Path, key: str | None = None) -> Stored:
    """A TIFF picture or stack; `key` numbers the series of a file that has several of different shapes."""

    def load(number: int, channels: int | None, page: int | None = None) -> np.ndarray:
        with _tiff(path) as file:
            pixels = file.asarray(series=number, key=page)
        return pixels if channels is None else _gray(path, np.moveaxis(pixels, channels, -1))

    def pages(numbers: list[int], indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        with _tiff(path) as file:
            every = [page for number in numbers for page in file.series[number].pages]
            yield from (every[index].asarray()[rows] for index in indices)

    arrays = {}
    with _tiff(path) as file:
        spacing, format = _tiff_spacing(file), "ome" if file.is_ome else "tiff"
        is_plain = all(series.axes == "YX" for series in file.series)
        for number, series in enumerate(file.series):
            # tifffile has long stored a stack of 3 or 4 slices as the color planes of one picture.
            is_color = "S" in series.axes and not (series.axes == "SYX" and file.is_shaped)
            channels = series.axes.index("S") if is_color else None
            shape = tuple(size for axis, size in enumerate(series.shape) if axis != channels)
            is_paged = "S" not in series.axes and len(shape) == 3 and len(series.pages) == shape[0] > 1
            frame = Frame(path, format, shape, series.dtype)
            parts = partial(pages, [number]) if is_paged else None
            arrays[str(number)] = Stored(frame, partial(load, number, channels), parts)
    if key is None and is_plain and len(arrays) > 1 and len({stored.frame.shape for stored in arrays.values()}) == 1:
        frame = replace(frame, shape=(len(arrays), *frame.shape))  # a stack that was appended a page at a time
        parts = partial(pages, list(range(len(arrays))))
        stack = Stored(frame, lambda: np.stack(list(parts(range(frame.shape[0]), slice(None)))), parts)
        return _with_spacing(stack, spacing)
    return _with_spacing(choose(path, arrays, key), spacing)


def folder_array(folder: Path, pattern: str | None = None) -> Stored:
    """The pictures of a folder as a stack, in natural order; `pattern` such as `proj_*` picks some of them."""
    files = [file for file in folder.glob(pattern or "*") if suffix_of(file) in TIFF_SUFFIXES + PICTURE_SUFFIXES]
    files = sorted((file for file in files if not file.name.startswith(".")), key=natural_order)
    if not files:
        raise ValueError(f"{folder} has no TIFF, PNG, JPEG or DICOM files named {pattern or '*'}; check the path")
    series = Counter(re.sub(r"\d+(\.\d+)*", "*", file.name) for file in files)
    if pattern is None and len(series) > 1:
        names = listing([f"{name} ({count} files)" for name, count in series.items()])
        raise ValueError(f"{folder} holds several series; set key= to one of: {names}")

    def open_one(file: Path) -> Stored:
        return (tiff_array if suffix_of(file) in TIFF_SUFFIXES else picture_array)(existing(file))

    first = open_one(files[0])
    if len(first.shape) != 2:
        raise ValueError(f"{files[0]} is a stack itself; give the path of one file, or a folder of single pictures")

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        for index in indices:
            picture = open_one(files[index])
            if (picture.shape, picture.frame.dtype) != (first.shape, first.frame.dtype):
                raise ValueError(
                    f"{files[index]} is {picture.shape} {picture.frame.dtype} but {files[0].name} is {first.shape} "
                    f"{first.frame.dtype}; move it out of the folder, or set key= to a pattern of names"
                )
            yield picture.load()[rows]

    frame = Frame(folder, "folder", (len(files), *first.shape), first.frame.dtype)
    stack = Stored(frame, lambda: np.stack(list(parts(range(len(files)), slice(None)))), parts)
    if first.frame.spacing:
        with _tiff(files[0]) as file:
            stack = _with_spacing(stack, _tiff_spacing(file))
    return replace(stack, notes=stack.notes + _gaps(files))


def _gaps(files: list[Path]) -> tuple[str, ...]:
    """A note if the numbers of the files do not rise in equal steps."""
    numbers = [int(match[-1]) for file in files if (match := re.findall(r"\d+", file.stem))]
    steps = np.diff(numbers)
    if len(numbers) < len(files) or len(set(steps)) < 2:
        return ()
    widest = int(steps.argmax())
    return (f"the numbering jumps from {files[widest].name} to {files[widest + 1].name}; is a file missing?",)


def write_tiff(path: Path, array: np.ndarray, spacing: tuple[float, ...] | None, ome: bool = False) -> None:
    """Write a picture or a stack with its spacing in mm: in ImageJ's way where that has the type, else in OME's."""
    import tifffile

    axes = "TZYX"[-array.ndim :]
    if spacing is None:
        tifffile.imwrite(path, array, photometric="minisblack")
    elif ome or array.dtype not in (np.uint8, np.uint16, np.float32):
        metadata: dict[str, Any] = {"axes": axes}
        for axis, size in zip("XYZ", spacing[::-1], strict=False):
            metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": "mm"}
        tifffile.imwrite(path, array, photometric="minisblack", ome=True, metadata=metadata)
    else:
        metadata = {"axes": axes, "unit": "mm"} | ({"spacing": spacing[-3]} if len(spacing) > 2 else {})
        tifffile.imwrite(path, array, imagej=True, resolution=(1 / spacing[-1], 1 / spacing[-2]), metadata=metadata)
