"""Numbered folders of TIFF, PNG or JPEG pictures."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import existing, listing, suffix_of
from lddmm_torch.io.names import NUMBER_IN_NAME, in_order, steps_between
from lddmm_torch.io.pictures import PICTURE_SUFFIXES, picture_array
from lddmm_torch.io.stored import Frame, Stored
from lddmm_torch.io.tiff import TIFF_SUFFIXES, tiff_array, with_spacing


def is_picture(path: Path) -> bool:
    return suffix_of(path) in TIFF_SUFFIXES + PICTURE_SUFFIXES and not path.name.startswith(".") and path.is_file()


def picture_series(folder: Path, pattern: str | None = None) -> dict[str, list[Path]]:
    """The pictures of a folder, in order, by their names without the numbers; or those that match `pattern`, as one."""
    series = defaultdict(list)
    for file in in_order(filter(is_picture, folder.glob(pattern or "*"))):
        series[pattern or NUMBER_IN_NAME.sub("*", file.name)].append(file)
    if not series:
        raise ValueError(f"{folder} has no TIFF, PNG, JPEG or DICOM files named {pattern or '*'}; check the path")
    return series


def one_series(folder: Path, series: Mapping[str, list[Path]]) -> tuple[list[Path], tuple[str, ...]]:
    """The only series that is no preview, and notes on what is left out or missing."""
    files, notes = max(series.values(), key=len), tuple[str, ...]()
    if len(series) > 1:
        # A preview has no number, or only those that the series has in every name.
        others = [file for other in series.values() if other is not files for file in other]
        shared = set.intersection(*(set(NUMBER_IN_NAME.findall(file.name)) for file in files))
        if len(files) == 1 or any(set(NUMBER_IN_NAME.findall(file.name)) - shared for file in others):
            names = listing([f"{name} ({len(members)} files)" for name, members in series.items()])
            raise ValueError(f"{folder} holds several series; set key= to one of: {names}")
        notes = (f"took the series of {files[0].name}, and left out {listing([file.name for file in others], 4)}",)
    steps = steps_between(files)
    if not np.allclose(steps, steps[:1], rtol=0.25):
        widest = int(steps.argmax())
        notes += (f"the numbering jumps from {files[widest].name} to {files[widest + 1].name}; is a file missing?",)
    return files, notes


def stack_of(folder: Path, files: Sequence[Path], is_labels: bool = False) -> Stored:
    """Single pictures as one stack, in the order given."""

    def open_one(file: Path) -> Stored:
        is_tiff = suffix_of(file) in TIFF_SUFFIXES
        return tiff_array(existing(file), None, is_labels) if is_tiff else picture_array(existing(file), is_labels)

    first = open_one(files[0])
    if len(first.shape) != 2:
        raise ValueError(f"{files[0]} is a stack itself; give the path of one file, or a folder of single pictures")

    def describe(picture: Stored) -> str:
        size = f" with pixels of {picture.frame.spacing[-1]:.4g} mm" if picture.frame.spacing else ""
        return f"{picture.shape} {picture.frame.dtype}{size if first.frame.spacing else ''}"

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        for index in indices:
            picture = open_one(files[index])
            if not describe(first).startswith(describe(picture)):
                raise ValueError(
                    f"{files[index]} is {describe(picture)} but {files[0].name} is {describe(first)}; "
                    "move it out of the folder, or set key= to a pattern of names"
                )
            yield picture.load()[rows]

    frame = Frame(folder, "folder", (len(files), *first.shape), first.frame.dtype)
    stack, size = replace(Stored.of_parts(frame, parts), notes=first.notes, black=first.black), first.frame.spacing
    return with_spacing(stack, (first.slice_spacing, size[0], size[1]) if size else None)


def folder_array(folder: Path, pattern: str | None = None, is_labels: bool = False) -> Stored:
    """The pictures of a folder as a stack, ordered by their numbers; `pattern` such as `proj_*` picks some of them."""
    files, notes = one_series(folder, picture_series(folder, pattern))
    stack = stack_of(folder, files, is_labels)
    return replace(stack, notes=stack.notes + notes)
