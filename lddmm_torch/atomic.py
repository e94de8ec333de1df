"""Writing a file so that it is either whole or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_written: ContextVar[list[Path]] = ContextVar("written")


@contextmanager
def listing_writes(paths: list[Path]) -> Iterator[None]:
    """Add each file that is written in the block to `paths`."""
    token = _written.set(paths)
    try:
        yield
    finally:
        _written.reset(token)


def note_written(*paths: Path) -> None:
    _written.get([]).extend(paths)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block ends without an error.

    The scratch name ends like `path`, because writers choose the format by the suffix.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield scratch
        scratch.replace(target)
        note_written(target)
    finally:
        scratch.unlink(missing_ok=True)
