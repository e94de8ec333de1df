"""Views that measure the same rays. They share the template's flaws, so they are one view with less noise."""

from dataclasses import replace

import numpy as np
import torch

from lddmm_torch.model.task import Task
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector

SAME = 1e-3  # of a bin, or of a bin across the detector's width for a direction


def merged(task: Task) -> Task:
    """The first of such views gets their weighted mean and all of their weight, and the others get none.

    Parallel rays from the opposite side are the same rays, in the reverse order.
    """
    return _merged(task)[0]


def _merged(task: Task) -> tuple[Task, np.ndarray | None]:
    """With whether each view (B, views) is the first of its kind, unless all are."""
    if not isinstance(task.operator, Projector):
        return task, None
    pairs = np.stack([_repeats(task.operator.select(item), task.spans) for item in range(len(task))])
    if (firsts := pairs[:, 0].diagonal(0, 1, 2)).all():
        return task, None
    weights = torch.ones_like(task.data) if task.weights is None else task.weights
    both = torch.stack([weights * task.data, weights])
    same, mirrored = from_host(pairs, both)[:, :, None].unbind(1)
    sums, weights = (same @ both.flatten(4) + mirrored @ both.flip(-1).flatten(4)).view_as(both)
    return replace(task, data=sums / weights.where(weights > 0, 1), weights=weights), firsts


def without_repeats(task: Task) -> Task:
    """`merged` for one item, less the views that this has left without weight."""
    joined, firsts = _merged(task)
    if firsts is None:
        return task
    assert joined.weights is not None and isinstance(task.operator, Projector)
    views = np.flatnonzero(firsts[0]).tolist()
    frames = tuple(int(firsts[0, span].sum()) for span in task.spans) if task.frames else ()
    data, weights, operator = joined.data[:, :, views], joined.weights[:, :, views], task.operator._take_views(views)
    return replace(task, data=data, weights=weights, operator=operator, frames=frames)


def _repeats(projector: Projector, spans: list[slice]) -> np.ndarray:
    """(2, views, views): 1 where a column's view first occurs in a row's, as it is or mirrored, within its frame."""
    geometry = projector.geometry
    table = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    pitch, width = np.linalg.norm(table[:, 2], axis=1).min(), max(geometry.detector_shape)
    table = table / pitch
    if not geometry._divergent:  # neither the sense of the rays nor the detector's place along them matters
        table[:, 0] /= np.linalg.norm(table[:, 0], axis=1, keepdims=True)
        table[:, 1:] -= table[:, 1:] @ table[:, 0, :, None] * table[:, :1]
        table = np.concatenate([width * table[:, 0, :, None] * table[:, :1], table[:, 1:]], 1)
    steps = slice(1 - geometry.ndim, None)
    table[:, steps] *= width
    mirror = table.copy()
    mirror[:, steps.start] *= -1
    pairs = np.zeros((2, len(table), len(table)), bool)
    for span in spans:
        firsts: dict[bytes, tuple[int, int]] = {}
        for view in range(len(table))[span]:
            own, opposite = ((each[view] / SAME).round().astype(np.int64).tobytes() for each in (table, mirror))
            flipped, first = firsts.setdefault(own, (0, view))
            firsts.setdefault(opposite, (1 - flipped, first))
            pairs[flipped, first, view] = True
    return pairs
