"""Which structures are treated, and which are only margins around those."""

import re

import numpy as np

from lddmm_torch.io.files import listing
from lddmm_torch.io.radiotherapy.structures import Structure, StructureSet

_ROLES = ("GTV", "CTV", "ITV", "PTV")
_MARGINS = ("ITV", "PTV")
_WITHIN = 0.5  # of a target's volume lies in its margin; a margin may be cropped at the skin or at an organ


def _role(structure: Structure) -> str:
    """By its name, as in "PTV_60" or "pGTV", and else by its RT ROI Interpreted Type, which many systems leave out."""
    word = re.match(rf"[a-z_]?({'|'.join(_ROLES)})", structure.name, re.IGNORECASE)
    kind = structure.kind.upper()
    return "ITV" if word and word[1].upper() == "ITV" else kind if kind in _ROLES or not word else word[1].upper()


def _is_drawn(structure: Structure, drawn: StructureSet) -> bool:
    return bool(structure.marks) or bool(drawn.region(structure).coverage.any())


def named(drawn: StructureSet, name: str, option: str) -> Structure:
    """The structure that `patient.<option>` names."""
    found = [structure for structure in drawn.structures if structure.name == name and _is_drawn(structure, drawn)]
    if len(found) != 1:
        names = listing([structure.name for structure in drawn.structures if structure.outlines or structure.marks], 20)
        raise ValueError(f"patient.{option}={name} must name one structure that lies in the template, of: {names}.")
    return found[0]


def targets_of(drawn: StructureSet, name: str | None, isocenter: np.ndarray) -> tuple[Structure, ...]:
    """The named one; or else the GTVs, or the structures of the next role that there is, the nearest first."""
    if name is not None:
        return (named(drawn, name, "target"),)
    for role in _ROLES:
        if found := [one for one in drawn.structures if _role(one) == role and one.outlines and _is_drawn(one, drawn)]:
            return tuple(
                sorted(found, key=lambda one: np.linalg.norm(np.concatenate(one.outlines).mean(0) - isocenter))
            )
    return ()


def leader_of(structure: Structure, drawn: StructureSet) -> Structure | None:
    """What a planning margin follows: the largest GTV within it, else CTV, else what it encloses. None for tissue."""
    if _role(structure) not in _MARGINS or not structure.outlines:
        return None
    margin = drawn.region(structure)
    for role in ("GTV", "CTV"):
        regions = {one: drawn.region(one) for one in drawn.structures if _role(one) == role}
        shared = {one: float((region.within(margin.box) * margin.coverage).sum()) for one, region in regions.items()}
        if inside := [one for one in shared if shared[one] > _WITHIN * regions[one].coverage.sum()]:
            return max(inside, key=shared.__getitem__)
    return structure
