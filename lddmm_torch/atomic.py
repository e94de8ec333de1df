"""Writing a file, or a folder of slices, so that it is either whole or absent."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_listener: ContextVar[Callable[[Path, Path], None]] = ContextVar("listener")


@contextmanager
def listing_writes(listener: Callable[[Path, Path], None]) -> Iterator[None]:
    """Within the block, call `listener(target, scratch)` just before a finished scratch path takes its place."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def note_written(target: Path, scratch: Path) -> None:
    if listener := _listener.get(None):
        listener(target, scratch)


def target_of(scratch: Path) -> str:
    """The name that a scratch path was to get; empty for any other path."""
    return match[1] if (match := re.fullmatch(r"\.[0-9a-f]{8}\.(.+)", scratch.name)) else ""


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block ends without an error. Both may be folders.

    The scratch name ends like `path`, because writers choose the format by the suffix.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch, earlier = (target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}") for _ in range(2))
    try:
        yield scratch
        note_written(target, scratch)
        if scratch.is_dir() and target.exists():
            target.rename(earlier)
        scratch.replace(target)
        remove(earlier)
    finally:
        remove(scratch)
