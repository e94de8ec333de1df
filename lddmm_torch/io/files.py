"""Checks and messages that every reader and writer shares."""

import importlib
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from lddmm_torch.atomic import atomic_path
from lddmm_torch.memory import available_memory

StrPath = str | os.PathLike[str]

_MILLIMETERS = {"pm": 1e-9, "angstrom": 1e-7, "nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "dm": 100.0, "m": 1e3}
_MILLIMETERS |= dict.fromkeys(("in", "inch", "inches"), 25.4)


def existing(path: StrPath) -> Path:
    """The path of a folder, or of a file that holds something."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path (a relative one starts at {Path.cwd()})")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty (0 bytes); copy or export it again")
    return path


def suffix_of(path: Path) -> str:
    """The lower-case suffix, with `.nii.gz` as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional reader."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {module}; install it with `pip install {module}`") from error


def damaged(path: Path, reason: object) -> ValueError:
    """The error for a file that its format's reader cannot make sense of."""
    lines = str(reason).strip().splitlines() or [type(reason).__name__]
    return ValueError(f"{path} is cut off, damaged or of another format ({lines[-1][:120]}); copy or export it again")


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Report whatever a third-party parser raises as one line that names the file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except PermissionError as error:
        raise ValueError(f"{path} may not be read; change its permissions") from error
    except Exception as error:
        if "imagecodecs" in str(error):
            raise ImportError(f"the compression of {path} needs `pip install imagecodecs`") from error
        raise damaged(path, error) from error


@contextmanager
def parsing_with(module: str, path: Path) -> Iterator[Any]:
    """`parsing` with an optional reader, and without its remarks on headers that bend their standard."""
    reader = require(module, f"reading {path}")
    with parsing(path), warnings.catch_warnings(action="ignore"):
        yield reader


def check_fits(path: Path, shape: Sequence[int], bytes_per_value: int, cure: str) -> None:
    """Raise MemoryError if an array of this shape cannot be held."""
    needed, available = math.prod(shape) * bytes_per_value, available_memory("cpu")
    if needed > available:
        raise MemoryError(
            f"reading {tuple(shape)} values from {path} takes {needed / 1e9:.3g} GB of memory, "
            f"and {available / 1e9:.3g} GB are free; {cure}"
        )


def listing(names: Sequence[str], limit: int = 8) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def millimeters(unit: object) -> float | None:
    """The length of a unit in mm, or None if it is not one of length."""
    name = re.sub(r"(\\u00b5|â?[µμ]|micro)", "u", str(unit).strip().lower())
    name = re.sub(r"met(er|re)s?$", "m", name).replace("milli", "m").replace("centi", "c").replace("nano", "n")
    name = re.sub(r"^(å|\\u00c5|\\u212b|[aå]ngstr[oö]e?ms?)$", "angstrom", re.sub(r"^uns?$", "um", name))
    return _MILLIMETERS.get(name)


@contextmanager
def atomic_slices(folder: Path, count: int, suffix: str) -> Iterator[list[Path]]:
    """Yield `count` numbered paths in a scratch folder, which replaces `folder` if the block has no error."""
    ours = re.compile(r"slice_\d+\.\w+")
    if folder.exists() and not (folder.is_dir() and all(ours.fullmatch(file.name) for file in folder.iterdir())):
        raise ValueError(f"{folder} exists and holds something other than an earlier result; choose another name")
    with atomic_path(folder) as scratch:
        scratch.mkdir()
        yield [scratch / f"slice_{index:04d}{suffix}" for index in range(count)]
