"""A scanner's text file of `name=value` lines, and the numbered pictures beside it."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import listing
from lddmm_torch.io.folders import is_picture, stack_of
from lddmm_torch.io.stored import Stored
from lddmm_torch.io.text import decode


def _plain(name: str) -> str:
    """Versions of one program differ in the case and the spaces of their names."""
    return "".join(name.lower().replace("µ", "u").split())


@dataclass(frozen=True)
class Description:
    """The values of a file by `section/name`. Of a name that stands twice in a section, the first counts."""

    path: Path
    entries: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Description":
        section, entries = "", dict[str, str]()
        for line in decode(path).splitlines():
            name, is_entry, value = line.partition("=")
            if is_entry:
                entries.setdefault(_plain(f"{section}/{name}"), value.strip())
            elif heading := re.match(r"\s*\[(.*)\]", line):
                section = heading[1]
        return cls(path, entries)

    def __contains__(self, name: str) -> bool:
        return bool(self.text(name))

    def text(self, name: str) -> str:
        return self.entries.get(_plain(name), "")

    def number(self, name: str, default: float | None = None) -> float:
        if name not in self:
            if default is None:
                raise ValueError(f"{self.path} lacks {name}; is it cut off, or not the scanner's own file?")
            return default
        try:
            value = float(self.text(name).replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"{self.path} has {name}={self.text(name)[:30]!r}, which is no number; correct it")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        value = self.number(name, default)
        if value <= 0:
            raise ValueError(f"{self.path} has {name}={value:g}, which must be positive; correct it")
        return value

    def distances(self, to_axis: str, to_detector: str) -> tuple[float, float]:
        """From the axis to the source and to the detector, given both from the source."""
        source, total = self.positive(to_axis), self.positive(to_detector)
        if total < source:
            raise ValueError(f"{self.path} puts the detector ({to_detector}) before the axis ({to_axis}); correct it")
        return source, total - source

    def unapplied(self, *names: str, cure: str = "") -> tuple[str, ...]:
        """A note for each of these values that is not zero."""
        return tuple(
            f"{self.path.name} has {name}={self.text(name)}, which is not applied{cure}"
            for name in names
            if self.number(name, 0.0)
        )

    def open_beam(self, name: str, projections: Stored) -> Stored | None:
        """The count of the open beam as one flat frame, if the file gives it."""
        level = self.number(name, 0.0)
        return Stored.of(np.broadcast_to(level, (1, *projections.shape[1:])), self.path, "array") if level > 0 else None

    def pictures(
        self, folder: Path, prefix: str, count: str, size: tuple[str, str], first: int
    ) -> tuple[Stored, np.ndarray, tuple[str, ...]]:
        """The projections, how many steps of the turntable each is from the start, and notes.

        Args:
            prefix: What their names start with. If none does, the folder's only numbered series serves.
            count, size: The entries that give their number, and their rows and columns.
            first: The number of the first one, unless there is a number 0.
        """
        files, expected = _numbered(self.path, folder, prefix), round(self.positive(count))
        first = min(first, *files)
        steps = sorted(number - first for number in files if number - first < expected)
        if not steps:
            raise ValueError(f"{self.path} has {expected} projections, but those in {folder} start at {min(files)}")
        notes: tuple[str, ...] = ()
        if len(steps) < expected:
            notes += (f"{expected - len(steps)} of {expected} projections are missing; the others keep their angles",)
        if len(steps) < len(files):
            notes += (f"{len(files) - len(steps)} pictures after the {expected} of {self.path.name} are left out",)
        stack = stack_of(folder, [files[first + step] for step in steps])
        stated = tuple(round(self.positive(name, own)) for name, own in zip(size, stack.shape[1:], strict=True))
        if stated != stack.shape[1:]:
            raise ValueError(
                f"{self.path} describes pictures of {stated}, and those in {folder} are {stack.shape[1:]}; "
                "if they were cropped or binned, correct its sizes"
            )
        return Stored(stack.frame, stack.load, stack.parts), np.array(steps), notes


def _numbered(path: Path, folder: Path, prefix: str) -> dict[int, Path]:
    """The pictures of one series by their numbers. Previews, masks and reconstructed slices have other names."""
    if not folder.is_dir():
        raise ValueError(f"{path} has its projections in {folder}, which is missing; put them there")
    pictures = sorted(filter(is_picture, folder.iterdir()))
    for start in (prefix, path.stem):
        matches = ((re.fullmatch(rf"{re.escape(start)}[-_ ]?(\d+)", file.stem, re.I), file) for file in pictures)
        if start and (found := _by_number(matches)):
            return found
    series = defaultdict(list)
    for file in pictures:
        if match := re.search(r"(\d+)$", file.stem):
            series[file.stem[: match.start()]].append((match, file))
    if len(series) != 1:
        others = f", but {listing([f'{name}*' for name in series])}" if series else ""
        raise ValueError(
            f"{folder} has no numbered pictures named {prefix or path.stem}*{others}; put them beside {path.name}"
        )
    return _by_number(*series.values())


def _by_number(matches: Iterable[tuple[re.Match[str] | None, Path]]) -> dict[int, Path]:
    # The pictures of `scan10` also start with `scan1`. Where two give one number, the shorter name is the scan's own.
    found = [(int(match[1]), file) for match, file in matches if match]
    return dict(sorted(found, key=lambda entry: -len(entry[1].stem)))
