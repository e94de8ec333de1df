"""A folder of pictures with no description: which are projections, flats and darks, and which angle each has."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import listing
from lddmm_torch.io.folders import one_series, picture_series, stack_of
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.scanners.recording import Recording

_ROLES = {
    "flats": re.compile(
        r"(?<![a-z])(flat(s|field)?|whites?|bright|open_?beam|ob|ff|io|i0|ref(hst|erence)?s?)(?![a-z])"
    ),
    "darks": re.compile(r"(?<![a-z])(dark(s|field|end)?|df|di)(?![a-z])"),
}
_NUMBER = re.compile(r"(-?)(\d+(?:[.,p]\d+)?)")
_SAYS_ANGLE = re.compile(r"\d ?_?(deg|°)|(angle|theta|deg)[-_ =]*\d", re.IGNORECASE)
_ROUNDING = 1e-3  # of an angle in a list, in the unit of the names


def read_folder(folder: Path, key: str | None, angles_deg: np.ndarray | None) -> Recording:
    """`key` is a pattern of names. The projections come in the order of `angles_deg` if their names hold those."""
    series, roles, notes = picture_series(folder, key), defaultdict[str, list[Path]](list), []
    named = {name: [role for role, words in _ROLES.items() if words.search(name.lower())] for name in series}
    if any(len(files) > 1 and len(named[name]) != 1 for name, files in series.items()):  # else the word is the sample's
        for name in [name for name in series if len(named[name]) == 1]:
            roles[named[name][0]] += series.pop(name)
    stacks = {name: files for name, files in series.items() if len(files) > 1} or series
    if singles := [files[0].name for name, files in series.items() if name not in stacks]:
        notes.append(f"left out: {listing(singles)}")
    notes += [f"the {role} are {listing([file.name for file in own], 1)}" for role, own in roles.items()]
    files, gaps = one_series(folder, stacks)
    order, angles, note = _by_angle([file.stem for file in files], angles_deg)
    stack = stack_of(folder, files if order is None else [files[index] for index in order])
    # One file may hold a stack.
    frames = {role: stack_of(folder, own) if own[1:] else open_array(own[0]) for role, own in roles.items()}
    notes += gaps if order is None else [note]
    return Recording(stack, angles, flats=frames.get("flats"), darks=frames.get("darks"), notes=tuple(notes))


def _fields(names: list[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each number that varies between the names, with the value of its last digit; a dash is read both ways."""
    found = [_NUMBER.findall(name) for name in names]
    fields = []
    for column in zip(*found, strict=True) if len({len(numbers) for numbers in found}) == 1 else ():
        texts = [re.sub("[,p]", ".", digits) for _, digits in column]
        values, signs = np.array(texts, dtype=float), np.array([-1.0 if dash else 1.0 for dash, _ in column])
        digit = 0.1 ** np.array([len(text.partition(".")[2]) for text in texts])
        readings = [values * signs] if np.ptp(signs) else [values, -values] if signs[0] < 0 else [values]
        fields += [(reading, digit) for reading in readings if np.ptp(reading)]
    return fields


def _by_angle(names: list[str], angles_deg: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | None, str]:
    """The order of the files, or None to keep it; the angles that their names give; and a note."""
    fields = _fields(names)
    # A count is no angle, even where the angles are whole degrees in another order.
    measures = [(values, digit) for values, digit in fields if digit.min() < 1 or np.any(np.diff(np.sort(values)) != 1)]
    says_angle = all(_SAYS_ANGLE.search(name) for name in names)
    measures = measures or (fields if says_angle else [])
    if angles_deg is not None and np.shape(angles_deg) == (len(names),):
        for values, digit in measures:
            for listed in (angles_deg, np.deg2rad(angles_deg), angles_deg % 360):
                order = np.empty(len(names), int)
                order[np.argsort(listed, kind="stable")] = np.argsort(values, kind="stable")
                # Names are rounded, or cut off.
                if np.all(np.abs(values[order] - listed) < digit + _ROUNDING) and len(set(values)) > len(names) / 2:
                    return order, None, f"each projection goes with the angle in its name, such as {names[order[0]]}"
    if measures and angles_deg is None:
        values, digit = measures[-1] if says_angle else measures[0]
        if says_angle or digit.min() < 1:
            order = np.argsort(values, kind="stable")
            return order, values[order], f"the angles are read from the names, such as {names[order[-1]]}, as degrees"
    return None, None, ""
