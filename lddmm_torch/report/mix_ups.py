"""The usual mistakes in a scan's geometry, each tested against the data.

A flip, a reversed rotation or a start angle that is far off spoil the fit, and are named if mending them fits much
better. The affine map absorbs a wrong distance as a zoom, and may absorb a start angle as a turn. Those are named if
mending them leaves the template as it stands.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import weight_unit
from lddmm_torch.optim import GaussNewton
from lddmm_torch.report.sentence import Diagnosis
from lddmm_torch.solve.affine_start import PERFECT, Search, search_similarity
from lddmm_torch.solve.discretization import Discretization, plan_levels
from lddmm_torch.solve.levels import Solver
from lddmm_torch.tensors import to_host
from lddmm_torch.tomography import Projector, VectorBeam

MUCH_BETTER = 0.6  # a ratio of objectives
TRIAL_WEIGHT = 1000.0  # stiff enough that a wrong geometry cannot be deformed away
SIMPLER = 1.3  # the factor by which each further mistake must improve the fit
LEAST_TURN_DEG = 20.0  # the affine map finds a smaller turn without fail
OWN_TURN_DEG = 44.0  # a smaller turn that fits is taken for the object's own, as the hands' 38° are
QUARTER_TOLERANCE_DEG = 12.0  # conventions differ by quarter turns; the rest is the object's own
START_ANGLES_DEG = range(-150, 181, 30)  # a coarse fit pulls in from half of this spacing
ROUNDS = 3  # of the search's steps; all but the first are for the two best starts
LEAST_ZOOM = 0.05  # a change of size that few objects undergo
EXPLAINED = 0.35  # the share of the zoom that the right distance may leave
AS_GOOD = 3.0  # how much better a wrong distance may score, since a shrunken template is smoother
FLIPS = {2: "reverse_views", -2: "flip_rows", -1: "flip_columns"}  # by the axis of the data

Mend = tuple[str, str, dict[str, float]]


@dataclass(frozen=True, eq=False)
class _Variant:
    """The task with some mistakes mended: each is (what is wrong, how to mend it, the same for a program)."""

    task: Task
    mended: tuple[Mend, ...] = ()

    @property
    def geometry(self) -> Any:
        return self.task.operator.geometry  # type: ignore[attr-defined]

    @cached_property
    def similarity(self) -> tuple[np.ndarray, float]:
        generators, scores = search_similarity(self.task)
        return to_host(generators)[0], scores[0] + PERFECT

    @property
    def score(self) -> float:
        return self.similarity[1] * SIMPLER ** max(0, len(self.mended) - 1)

    @property
    def zoom(self) -> float:
        """The logarithm of the factor across the axis."""
        return float(np.diag(self.similarity[0])[-2:].mean())

    @cached_property
    def best_start(self) -> tuple[int, float]:
        """The degrees to add to the angles so that the template need not turn, or 0 if they are few; and the score."""
        start, score = _fit_start(self.task, START_ANGLES_DEG)
        quarter = 90 * round(start / 90)
        if abs(start - quarter) < QUARTER_TOLERANCE_DEG:
            return 180 if quarter == -180 else quarter, score
        return round(start) if abs(start) >= LEAST_TURN_DEG else 0, score

    def started(self) -> "_Variant":
        start = self.best_start[0]
        mended: Mend = ("a start angle that is off", f"add {start}° to the angles", {"add_to_angles": start})
        return self.with_geometry(_turned(self.geometry, start), mended)

    def with_geometry(self, geometry: Any, *mended: Mend) -> "_Variant":
        operator = self.task.operator._with(geometry=geometry)  # type: ignore[attr-defined]
        return _Variant(replace(self.task, operator=operator), self.mended + mended)

    def flipped(self, axis: int, fault: str, cure: str) -> "_Variant":
        weights = None if self.task.weights is None else self.task.weights.flip(axis)
        task = replace(self.task, data=self.task.data.flip(axis), weights=weights)
        return _Variant(task, ((fault, cure, {FLIPS[axis]: True}), *self.mended))

    def described(self, opening: str) -> Diagnosis:
        faults, cures, remedies = zip(*self.mended, strict=True)
        remedy = {name: value for each in remedies for name, value in each.items()}
        return Diagnosis("geometry", f"{opening} {' and '.join(faults)}: {' and '.join(cures)}.", remedy)


def better_geometries(task: Task, fits_well: bool = False) -> list[Diagnosis]:
    """What seems wrong with the geometry of a task of one item. If it `fits_well`, nothing can fit much better."""
    if not isinstance(task.operator, Projector):
        return []
    own = _Variant(replace(task.papers(), affine=True, prior=None))
    return _wrong_distance(own) or ([] if fits_well else _better_fit(own)) or _absorbed_turn(own)


def _better_fit(own: _Variant) -> list[Diagnosis]:
    """Screen the mix-ups by a similarity fit, and try the best by a stiff, coarse solve."""
    ranked = sorted((variant for variant in _mix_ups(own) if variant.score < own.score), key=lambda one: one.score)
    promising = ranked[:2] + [variant for variant in ranked[2:] if variant.score < MUCH_BETTER * own.score]
    if not promising:
        return []
    objectives = {variant: _stiff_objective(variant.task) for variant in promising}
    best = min(promising, key=lambda variant: objectives[variant] * SIMPLER ** len(variant.mended))
    ratio = objectives[best] / _stiff_objective(own.task)
    if ratio >= MUCH_BETTER:
        return []
    best = best.started() if _turns_too_far(best) else best
    return [best.described(f"The data would fit {1 / ratio:.1f} times better with")]


def _mix_ups(own: _Variant) -> Iterator[_Variant]:
    geometry = own.geometry
    if isinstance(geometry, VectorBeam):
        reverse = own.flipped(2, "a reversed rotation", "reverse the order of the views")
    else:
        negated = geometry._with({"angles_deg": tuple(-angle for angle in geometry.angles_deg)})
        reverse = own.with_geometry(negated, ("a reversed rotation", "negate the angles", {"negate_angles": True}))
    # Parallel rays cannot tell a flip from half a turn.
    flip = "a flipped detector" + ("" if geometry._divergent else " (or a start angle that is 180° off)")
    yield reverse
    for base in (own, reverse):
        yield base.flipped(-1, flip, "reverse the sinogram's last axis")
        if 0 < abs(base.best_start[0]) <= (360 if geometry._divergent else 180 - OWN_TURN_DEG):
            yield base.started()
    if geometry.ndim == 3:
        yield own.flipped(-2, "a detector flipped upside down", "reverse the sinogram's rows")


def _absorbed_turn(own: _Variant) -> list[Diagnosis]:
    if not _turns_too_far(own):
        return []
    turn = f"The data show the template turned by {abs(own.best_start[0])}°"
    return [own.started().described(f"{turn}. Unless the object did turn so, that is")]


def _turns_too_far(variant: _Variant) -> bool:
    """Whether the fit needs a turn that is larger than objects usually make."""
    if abs(_turn_deg(variant.similarity[0])) < LEAST_TURN_DEG:
        return False
    start, score = variant.best_start
    return abs(start) >= OWN_TURN_DEG and score < MUCH_BETTER * _fit_start(variant.task, [0], may_turn=False)[1]


def _wrong_distance(own: _Variant) -> list[Diagnosis]:
    if not own.geometry._divergent or abs(own.zoom) < LEAST_ZOOM:
        return []
    fitting = [
        variant
        for variant in _other_distances(own)
        if abs(variant.zoom) < EXPLAINED * abs(own.zoom) and variant.similarity[1] < AS_GOOD * own.similarity[1]
    ]
    if not fitting:
        return []
    best = min(fitting, key=lambda variant: abs(variant.zoom))
    size = f"The data show the template magnified by {math.exp(own.zoom):.2f}"
    return [best.described(f"{size}. Unless the object did change so, that is")]


def _other_distances(own: _Variant) -> Iterator[_Variant]:
    """Either distance may have been given from the source to the detector."""
    geometry = own.geometry
    table = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    source = np.linalg.norm(table[:, 0], axis=1, keepdims=True)
    to_source = table[:, 0] / source
    detector = -np.sum(table[:, 1] * to_source, axis=1, keepdims=True)
    for name, row, given, other in (("source", 0, source, detector), ("detector", 1, detector, source)):
        if np.all(given > other):
            moved = table.copy()
            moved[:, row] += to_source * (other if row else -other)
            fault = f"the source-to-detector distance given as {name}_distance, which counts from the axis"
            cure = f"set {name}_distance={np.mean(given - other):.6g}"
            mend = fault, cure, {f"{name}_distance": float(np.mean(given - other))}
            yield own.with_geometry(VectorBeam(moved.reshape(len(table), -1), geometry.detector_shape), mend)


def _turned(geometry: Any, angle_deg: float) -> Any:
    """The geometry with a larger angle for each view. Free vectors turn about the slice axis as a circle's would."""
    if not isinstance(geometry, VectorBeam):
        return geometry._with({"angles_deg": tuple(angle + angle_deg for angle in geometry.angles_deg)})
    table = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    angle = math.radians(angle_deg if geometry.ndim == 2 else -angle_deg)  # y runs with the rows only in 3D
    table[..., :2] = table[..., :2] @ [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
    return replace(geometry, vectors=table.reshape(len(table), -1))


def _turn_deg(generators: np.ndarray) -> Any:
    """The larger angle of the views that does what the generators' turn about the slice axis does."""
    return np.degrees(generators[..., -2, -2] - generators[..., -1, -3]) / 2


def _fit_start(task: Task, starts_deg: Sequence[float], may_turn: bool = True) -> tuple[float, float]:
    """The start angle and the score of the best fit of a shift, a zoom and a turn, begun from each of `starts_deg`."""
    ndim, projector = task.grid.ndim, task.operator
    assert isinstance(projector, Projector)
    layout = plan_levels(Discretization(), task.grid, coarsens=True)[0]
    entries = np.eye(ndim * (ndim + 1)).reshape(ndim, ndim + 1, ndim, ndim + 1)
    axes = [axis for axis in range(ndim) if axis not in layout.still_axes]
    turn = entries[-2, ndim - 1] - entries[-1, ndim - 2]
    isocenter = np.divide(projector.isocenter, np.multiply(projector.pixel_size, projector.image_shape).max())
    turn[:, -1] = -turn[:, :-1] @ isocenter
    freedoms = np.stack([*entries[axes, ndim], entries[axes, axes].sum(0), *[turn] * may_turn])
    search, generators = Search(task, layout), np.multiply.outer(np.radians(starts_deg), turn)[None]
    for _ in range(ROUNDS):
        generators, scores = search.refine(generators, freedoms)
        generators = generators[:, scores[0].argsort()[:2]]
    return float(_wrapped(_turn_deg(generators[0, 0]))), float(scores.min()) + PERFECT


def _wrapped(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180


def _stiff_objective(task: Task) -> float:
    layouts = plan_levels(Discretization(), task.grid, coarsens=True)[:2]
    weight = TRIAL_WEIGHT * weight_unit(task.regularizer)
    solver = Solver(task, layouts, GaussNewton(tolerance=0.02), [weight])
    solver.run()
    return solver.iterate.values[0]
