"""Files by their names: which ones a pattern means, and the one order in which they are taken."""

import glob
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

NUMBER_IN_NAME = re.compile(r"(-?\d+(?:[.,p]\d+)*)")  # names write a decimal point as a comma or a p too


def matching(path: Path) -> list[Path]:
    """What a path with a `*` in any of its parts stands for, in order; else the path itself."""
    if "*" not in str(path):
        return [path]
    pattern = Path(*(part if "*" in part else glob.escape(part) for part in path.expanduser().parts))
    return in_order(map(Path, glob.glob(str(pattern))))  # noqa: PTH207, as Path.glob takes no absolute pattern


def _values(before: Sequence[str], words: Sequence[str]) -> list[tuple[float, ...]]:
    """The numbers at one place of several names. They are decimals, unless they count on after a dot: 1.9, 1.10.

    A hyphen after a word is a minus only if another name has none there.
    """
    signed = {text for text, word in zip(before, words, strict=True) if word[:1] != "-" or text[-1:] in "_=/\\"}
    words = [(word if text in signed else word[1:]) or "0" for text, word in zip(before, words, strict=True)]
    groups = [re.split("[.,p]", word) for word in words]
    fractions = {group[1] for group in groups if len(group) > 1}
    counts = any(len(group) > 2 for group in groups) or ("10" in fractions and min(map(len, fractions)) == 1)
    return [tuple(map(float, group)) if counts else (float(".".join(group)),) for group in groups]


def _keys(paths: Sequence[Path]) -> list[tuple]:
    """Each path as words and numbers in turn."""
    columns = list(zip_longest(*(NUMBER_IN_NAME.split(str(path).lower()) for path in paths), fillvalue=""))
    read = [_values(columns[index - 1], words) if index % 2 else words for index, words in enumerate(columns)]
    return list(zip(*read, strict=True))


def in_order(paths: Iterable[Path]) -> list[Path]:
    """By their words and the values of their numbers: `s2` before `s10`, and `t_0.25` before `t_0.5`."""
    paths = list(paths)
    return [path for _, path in sorted(zip(_keys(paths), paths, strict=True))]


def steps_between(paths: Sequence[Path]) -> np.ndarray:
    """From each name to the next, the step of the first number that tells all apart; empty if none does."""
    for column in list(zip(*_keys(paths), strict=True))[1::2]:
        if len(set(column)) == len(paths):
            return np.diff([number[-1] for number in column])
    return np.zeros(0)
