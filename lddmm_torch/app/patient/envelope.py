"""All the room that a moving target takes up: its internal target volume."""

from collections.abc import Sequence

import numpy as np

import lddmm_torch as lt
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.io.radiotherapy.regions import Region, trace, union
from lddmm_torch.io.radiotherapy.structures import Structure

_MOST_FRAMES = 16  # on a path of 20 mm, every other frame is within 1 mm of one of these


def envelopes(series: lt.Series, patient: Patient, paths: Sequence[np.ndarray]) -> list[tuple[Structure, Region]]:
    """For each target that has a volume. `paths` (frames, 3) are those of the targets' middles."""
    drawn = patient.structures
    planned = {} if drawn is None else {one: drawn.region(one) for one in patient.targets if one.outlines}
    if drawn is None or not planned:
        return []
    moved: dict[Structure, list[Region]] = {target: [] for target in planned}
    for frame in _far_apart(np.hstack(paths)):
        motion = Motion.of(series[frame].deformation, patient.placement.spacing)
        for target, region in planned.items():
            moved[target].append(motion.move(region))
    found, last = [], max(structure.number for structure in drawn.structures)
    for number, (target, regions) in enumerate(moved.items(), last + 1):
        region = union(regions)
        outlines = tuple(trace(region, drawn.axis))
        found.append((Structure(number, f"ITV {target.name}", outlines, (), "ITV", (255, 255, 0), drawn.axis), region))
    return found


def _far_apart(places: np.ndarray) -> list[int]:
    """The frames of which each is the farthest from those before it."""
    chosen, distances = [], np.linalg.norm(places - places.mean(0), axis=1)
    for _ in range(min(_MOST_FRAMES, len(places))):
        chosen.append(int(distances.argmax()))
        to_last = np.linalg.norm(places - places[chosen[-1]], axis=1)
        distances = np.minimum(distances, to_last) if len(chosen) > 1 else to_last
    return chosen
