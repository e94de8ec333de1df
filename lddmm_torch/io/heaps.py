"""Finding the damage to an HDF5 file on which the library would loop forever.

HDF5 keeps strings in global heaps. It loads one by stepping from object to object, and never ends if a step has the
length 0. Nothing can interrupt that loop, and no table lists the heaps. So the file's strings are first read through
a Python file, which sees each heap before the library does.
"""

import os
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from lddmm_torch.io.files import damaged, require

_SIGNATURE = b"GCOL"
_HEADER = 16  # bytes before a heap's objects, and before each object's data; the last 8 hold a length
_VARIABLE_LENGTH = 9  # a class of datatypes
_MOST_STRINGS = 10_000  # a longer list is a log, which no reader opens


class _Watched(FileIO):
    """A file that hands out zeros in place of a damaged heap, which HDF5 then refuses."""

    length_bytes = 8
    is_damaged = False

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        view = memoryview(buffer)
        if bytes(view[: len(_SIGNATURE)]) == _SIGNATURE and not self._is_sound(start):
            self.is_damaged = True
            view[:count] = bytes(count)
        return count

    def _header(self, place: int) -> tuple[int, int]:
        """An object's index and length."""
        self.seek(place)
        header = self.read(_HEADER)
        return int.from_bytes(header[:2], "little"), int.from_bytes(header[8 : 8 + self.length_bytes], "little")

    def _is_sound(self, start: int) -> bool:
        """Whether each step through the heap advances, and stays within it."""
        place, end = start + _HEADER, start + self._header(start)[1]
        while place + _HEADER <= end:
            index, length = self._header(place)
            # Object 0 is the free space, whose length includes its header. The others are padded to 8 bytes.
            step = _HEADER + length + -length % 8 if index else length
            if step < _HEADER:
                return False
            place += step
        return place <= end


def _is_broken(datatype: Any) -> bool:
    """Whether a type of variable length is neither a sequence (0) nor a string (1). Reading it crashes HDF5."""
    kind, variant = (byte % 16 for byte in datatype.encode()[2:4])
    return kind == _VARIABLE_LENGTH and variant > 1


def _read_strings(h5py: Any, watched: _Watched, item: Any) -> None:
    """Make HDF5 load the heaps of one object. Opening a virtual dataset has loaded that of its sources."""
    for name in item.attrs:
        with suppress(Exception):
            attribute = item.attrs.get_id(name)
            watched.is_damaged |= _is_broken(attribute.get_type())
            if not watched.is_damaged and attribute.dtype.hasobject:
                item.attrs.get(name)
    if isinstance(item, h5py.Dataset):
        watched.is_damaged |= _is_broken(item.id.get_type())
        if not watched.is_damaged and item.dtype.hasobject and item.size <= _MOST_STRINGS:
            item[()]


def _walk(h5py: Any, watched: _Watched, linked: list[str]) -> None:
    """Read the strings of every object, and add the names of the files that are linked to."""
    with h5py.File(watched, "r") as file:
        watched.length_bytes = file.id.get_create_plist().get_sizes()[1]
        names = [b"/"]

        def sort(name: bytes, link: Any) -> None:
            if link.type == h5py.h5l.TYPE_HARD:
                names.append(name)
            elif link.type == h5py.h5l.TYPE_EXTERNAL:
                linked.append(os.fsdecode(file.id.links.get_val(name)[0]))

        with suppress(Exception):
            file.id.links.visit(sort, info=True)
        for name in names:
            with suppress(Exception):
                _read_strings(h5py, watched, file[name])


def check_heaps(path: Path) -> None:
    """Raise ValueError if a heap of this file, or of one that it links to, is damaged.

    Any other fault is left to the reader, which may not need the part that has it.
    """
    h5py = require("h5py", "reading HDF5")
    waiting, seen = [path], set()
    while waiting:
        path = waiting.pop()
        if not os.access(path, os.R_OK) or not path.is_file() or path.resolve() in seen:
            continue
        seen.add(path.resolve())
        linked: list[str] = []
        with _Watched(path) as watched, suppress(Exception):
            _walk(h5py, watched, linked)
        if watched.is_damaged:
            raise damaged(path, "its strings are broken")
        # HDF5 also looks for a file that has moved beside the one that names it.
        waiting += [path.parent / place for name in linked for place in (name, Path(name).name)]
