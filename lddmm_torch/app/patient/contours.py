"""Moving each structure, and measuring what happened to it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lddmm_torch.app.patient.couch import share_of_views
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.app.patient.roles import leader_of
from lddmm_torch.app.solve import as_array
from lddmm_torch.deformation import Deformation
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.radiotherapy.regions import Region, trace
from lddmm_torch.io.radiotherapy.structures import Structure, StructureSet
from lddmm_torch.tomography import Projector

_MOST_POINTS = 20_000  # of a structure, for its share of the views
_MM3_PER_CC = 1000


@dataclass(frozen=True, eq=False)
class MovedStructure:
    """A structure on the result, its regions before and after, and its row of the report."""

    structure: Structure
    before: Region
    after: Region
    row: dict[str, Any]


def voxel_cc(placement: Placement) -> float:
    return float(abs(np.linalg.det(placement.steps))) / _MM3_PER_CC


def tissue_of(
    structure: Structure, drawn: StructureSet, motion: Motion, deformation: Deformation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places (N, 3) that a structure moves by, before and after, and their weights. A margin's are its target's."""
    structure = leader_of(structure, drawn) or structure
    if (region := drawn.region(structure)).coverage.any():
        return motion.follow(region)[:3]
    planned = np.concatenate([np.zeros((0, 3)), *structure.marks])
    return planned, as_array(deformation.points_to_result(planned)) if len(planned) else planned, np.ones(len(planned))


def move_structure(
    structure: Structure, patient: Patient, motion: Motion, deformation: Deformation, projector: Projector
) -> MovedStructure:
    """Volume and shift are those of the tissue, whether or not it stays within the template's box.

    A planning margin keeps its shape, and shifts as its target does.
    """
    drawn, placement = patient.structures, patient.placement
    assert drawn is not None
    marks = tuple(as_array(deformation.points_to_result(mark)) for mark in structure.marks)
    before = after = drawn.region(structure)
    row: dict[str, Any] = {"name": structure.name}
    leader = leader_of(structure, drawn)
    if before.coverage.any():
        motion = motion if leader is None else motion.as_shift(motion.shift_of(drawn.region(leader)))
        after = motion.move(before)
        planned, found, old, new = motion.follow(before)
        voxel = voxel_cc(placement)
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
    row["in_views"] = float(np.average(share_of_views(projector, found[some]), 0, new[some]))
    row |= {} if leader is None else {"follows": leader.name}
    moved = replace(structure, outlines=tuple(trace(after, drawn.axis)), marks=marks, axis=drawn.axis)
    return MovedStructure(moved, before, after, row)
