"""A trial reading of an HDF5 file's strings in a process of its own, since damaged ones hang or crash the library."""

import faulthandler
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

_SECONDS = 5  # for the attributes of one object
_MOST_STRINGS = 10_000  # a longer list is a log, which no reader opens


def fatal_file(path: Path) -> Path | None:
    """The file, `path` or one that it links to, on which the library hangs or crashes."""
    ended = subprocess.run([sys.executable, "-P", __file__, path], capture_output=True, check=False)
    return Path(os.fsdecode(ended.stdout.splitlines()[-1])) if ended.returncode and ended.stdout else None


def _read(item: Any, seen: set[Any]) -> None:
    faulthandler.dump_traceback_later(_SECONDS, exit=True)
    os.write(1, os.fsencode(item.file.filename) + b"\n")
    seen.add(item.id)
    for name in item.attrs:
        with suppress(Exception):
            item.attrs.get(name)
    if hasattr(item, "dtype") and item.dtype.hasobject and item.size <= _MOST_STRINGS:
        item[()]
    for name in item if hasattr(item, "keys") else ():
        with suppress(Exception):  # any error is left to the reader, which may not need this part
            if item[name].id not in seen:
                _read(item[name], seen)


if __name__ == "__main__":
    import h5py

    with suppress(Exception):
        _read(h5py.File(sys.argv[1], "r")["/"], set())
