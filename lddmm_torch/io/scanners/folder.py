"""A folder of pictures with no description: which are projections, flats and darks, and which angle each has."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.files import listing
from lddmm_torch.io.folders import is_picture, picture_files, stack_of
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.names import in_order
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.stored import Stored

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
    recording, files = _sorted_out(folder) if key is None else (None, [])
    gaps: tuple[str, ...] = ()
    if recording is None:
        files, gaps = picture_files(folder, key)
        recording = Recording(stack_of(folder, files))
    order, angles, note = _by_angle([file.stem for file in files], angles_deg)
    if order is None:
        return recording.noting(*gaps)
    stack = stack_of(folder, [files[index] for index in order])
    return replace(recording, projections=stack, angles_deg=angles).noting(note)


def _sorted_out(folder: Path) -> tuple[Recording | None, list[Path]]:
    """The recording and its projections' files, if the names show one series of those among the other pictures."""
    roles, series = defaultdict[str, list[Path]](list), defaultdict[str, list[Path]](list)
    for file in in_order(filter(is_picture, folder.iterdir())):
        series[re.sub(r"-?\d+([.,p]\d+)*", "*", file.name).replace("-*", "*")].append(file)
    for name in list(series) if len(series) > 1 else ():
        if len(found := [role for role, words in _ROLES.items() if words.search(name.lower())]) == 1:
            roles[found[0]] += series.pop(name)
    stacks = [name for name, files in series.items() if len(files) > 1]
    if len(stacks) != 1:
        return None, []
    files = series.pop(stacks[0])
    if not (roles or series) and not any(re.search(r"(?<![a-z\d])-\d", file.stem, re.I) for file in files):
        return None, []
    notes = [f"the projections are the series of {files[0].name}"]
    notes += [f"the {role} are {listing([file.name for file in found], 1)}" for role, found in roles.items()]
    notes += [f"left out: {', '.join(others[0].name for others in series.values())}"] * bool(series)
    frames = {role: _frames(folder, found) for role, found in roles.items()}
    projections = stack_of(folder, files)
    return Recording(
        projections, flats=frames.get("flats"), darks=frames.get("darks"), notes=("; ".join(notes),)
    ), files


def _frames(folder: Path, files: list[Path]) -> Stored:
    """Single pictures, or one file that may hold a stack."""
    return open_array(files[0]) if len(files) == 1 else stack_of(folder, files)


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
    if not measures:
        return None, None, ""
    values, digit = measures[-1] if says_angle else measures[0]
    if angles_deg is None and (says_angle or digit.min() < 1):
        order = np.argsort(values, kind="stable")
        return order, values[order], f"the angles are read from the names, such as {names[order[-1]]}, as degrees"
    if values is fields[0][0] and (digit.min() < 1 or values.min() < 0):
        note = "the numbers in the names are not the angles; the projections are taken in their rising order"
        return np.argsort(values, kind="stable"), None, note
    return None, None, ""
