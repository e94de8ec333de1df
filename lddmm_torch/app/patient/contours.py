"""Moving each structure, and measuring what happened to it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lddmm_torch.app.patient.couch import share_of_views
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.solve import Solution, as_array
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.regions import Region, trace
from lddmm_torch.io.radiotherapy.structures import Structure, StructureSet

_MOST_POINTS = 20_000  # of a structure, for its share of the views
_MM3_PER_CC = 1000


@dataclass(frozen=True, eq=False)
class MovedStructure:
    """A structure on the result, its regions before and after, and its row of the report."""

    structure: Structure
    before: Region
    after: Region
    row: dict[str, Any]


def move_structure(
    structure: Structure, drawn: StructureSet, placement: Placement, motion: Motion, solution: Solution
) -> MovedStructure:
    """Volume and shift are those of the tissue, whether or not it stays within the template's box."""
    marks = tuple(as_array(solution.result.deformation.points_to_result(mark)) for mark in structure.marks)
    before = after = drawn.region(structure)
    row: dict[str, Any] = {"name": structure.name}
    if before.coverage.any():
        after = motion.move(before)
        planned, found, old, new = motion.follow(before)
        voxel = abs(np.linalg.det(placement.steps)) / _MM3_PER_CC
        row |= {"volume_cc": float(old.sum() * voxel), "moved_volume_cc": float(new.sum() * voxel)}
    elif marks:
        planned, found = np.concatenate(structure.marks), np.concatenate(marks)
        old = new = np.ones(len(found))
    else:
        return MovedStructure(replace(structure, outlines=()), before, after, row)

    shift = (np.average(found, 0, new) - np.average(planned, 0, old)) @ placement.steps
    row["shift_mm"] = float(np.linalg.norm(shift))
    row |= zip(("left_mm", "posterior_mm", "superior_mm"), shift.tolist(), strict=True)
    some = slice(None, None, math.ceil(len(found) / _MOST_POINTS))
    row["in_views"] = float(np.average(share_of_views(solution.projector, found[some]), 0, new[some]))
    moved = replace(structure, outlines=tuple(trace(after, drawn.axis)), marks=marks, axis=drawn.axis)
    return MovedStructure(moved, before, after, row)
