"""A drawn thorax on the day of planning and on a day of treatment.

Points are (3, N) in mm along the array axes, from the middle of the image: to the head, to the back and to the left.
A shape is given by its depth: roughly the distance to its surface, positive inside.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from lddmm_torch.datasets.canvas import Bump, Point, cell_centers, coverage, displace
from lddmm_torch.datasets.simulation import average, project
from lddmm_torch.io import Case
from lddmm_torch.tomography import ConeBeam

EXTENT = np.array([300.0, 420.0, 420.0])
TUMOR = np.array([-15.0, 20.0, -65.0])  # and the isocenter
SOURCE_DISTANCE, DETECTOR_DISTANCE, PANEL_WIDTH = 1000.0, 500.0, 400.0  # those of a linac's imager
WATER = 0.02  # in 1/mm
_CHUNK = 2**16  # points drawn at a time, so that the temporaries stay in the cache
_REFINEMENT = 2  # of the grid and the detector that simulate the views

# From the day of treatment back to the plan: the patient lies a little off, and has breathed in more deeply.
_SETUP_SHIFT = np.array([3.0, -2.0, 5.0])
_COS, _SIN = np.cos(np.radians(1.5)), np.sin(np.radians(1.5))
_SETUP_TURN = np.array([[1, 0, 0], [0, _COS, -_SIN], [0, _SIN, _COS]])
BREATH = (Bump((-65, 10, -70), (13, 0, 0), 48), Bump((-70, 15, 75), (9, 0, 0), 45), Bump((0, -105, 0), (0, 4, 0), 60))


def _ellipsoid(points: np.ndarray, center: Point, radii: Point) -> np.ndarray:
    """A radius may be infinite, which makes a cylinder."""
    sizes = np.array(radii, np.float32)[:, None]
    local = (points - np.array(center, np.float32)[:, None]) / sizes
    radius = np.sqrt(np.square(local).sum(0)) + 1e-6
    return (1 - radius) * radius / (np.sqrt(np.square(local / sizes).sum(0)) + 1e-6 / sizes.min())


def _body(points: np.ndarray) -> np.ndarray:
    return _ellipsoid(points, (-20, 0, 0), (600, 115, 168))


def _heart(points: np.ndarray) -> np.ndarray:
    return _ellipsoid(points, (-35, -30, 18), (52, 45, 56))


def _tumor(points: np.ndarray) -> np.ndarray:
    return _ellipsoid(points, TUMOR, (17, 14, 15))


def _cord(points: np.ndarray) -> np.ndarray:
    return _ellipsoid(points, (0, 80, 0), (np.inf, 6, 7))


def _lungs(points: np.ndarray) -> np.ndarray:
    right, left = (_ellipsoid(points, (-45, 5, side), (175, 82, 58)) for side in (-78, 78))
    liver, stomach = (_ellipsoid(points, center, (85, 95, 85)) for center in ((-145, 0, -60), (-160, 0, 65)))
    return np.minimum.reduce([np.maximum(right, left), _body(points) - 26, -liver, -stomach, -_heart(points)])


def _bones(points: np.ndarray) -> np.ndarray:
    height, back, left = points
    ribs = 6.5 - np.hypot(1.4 * (_body(points) - 19), (height - 0.35 * back) % 30 - 15)
    breastbone = _ellipsoid(points, (30, -96, 0), (90, 7, 16))
    vertebrae = np.minimum(_ellipsoid(points, (0, 55, 0), (np.inf, 17, 20)), 11 - np.abs(height % 27 - 13.5))
    arches = 4 - np.abs(np.hypot(back - 80, left) - 13)
    return np.maximum.reduce([np.minimum(ribs, height + 125), breastbone, vertebrae, arches])


@cache
def _vessel_tree() -> list[tuple[np.ndarray, np.ndarray, float]]:
    """The start, the way to the end and the radius of each branch."""
    generator = np.random.default_rng(0)
    branches = [
        (np.array([15.0, 5, 30 * side]), np.array([up, back, 28.0 * side]), 5.0)
        for side in (-1, 1)
        for up, back in ((42, 0), (-5, -36), (-36, 28))
    ]
    for start, way, radius in branches:  # the list grows as it is read
        if radius > 2.5:
            fork = np.cross(way, generator.normal(size=3))
            fork *= 0.5 * np.linalg.norm(way) / np.linalg.norm(fork)
            branches += [(start + way, 0.6 * way + side * fork, 0.7 * radius) for side in (-1, 1)]
    return branches


def _vessels(points: np.ndarray) -> np.ndarray:
    depth = np.full_like(points[0], -np.inf)
    for start, way, radius in _vessel_tree():
        local, step = points - start[:, None].astype(np.float32), way.astype(np.float32)
        local -= np.outer(step, (step @ local / (step @ step)).clip(0, 1))
        np.maximum(depth, radius - np.sqrt(np.square(local).sum(0)), out=depth)
    return depth


# Each with its RT ROI Interpreted Type
STRUCTURES: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "Body": ("EXTERNAL", _body),
    "Lungs": ("ORGAN", lambda points: np.minimum(_lungs(points), -_tumor(points))),
    "Heart": ("ORGAN", _heart),
    "Spinal cord": ("ORGAN", _cord),
    "GTV": ("GTV", _tumor),
    "PTV": ("PTV", lambda points: _tumor(points) + 7),
}


def _attenuation(points: np.ndarray, edge: float) -> np.ndarray:
    """With surfaces `edge` mm wide."""
    body = _body(points)
    inside = np.flatnonzero(body > -edge)
    points, skin = points.take(inside, 1), body[inside]
    values = 0.92 + 0.12 * coverage(skin - 9, edge)  # fat over muscle, relative to water
    values += coverage(_bones(points), edge) * (1.6 - values)
    lungs = coverage(_lungs(points), edge)
    airy = np.flatnonzero(lungs)
    points = points.take(airy, 1)
    solid = coverage(np.maximum(_vessels(points), _tumor(points)), edge)
    values[airy] += lungs[airy] * (1 - solid) * (0.2 - values[airy])
    image = np.zeros_like(body)
    image[inside] = WATER * values * coverage(skin, edge)
    return image


def set_up(points: np.ndarray) -> np.ndarray:
    """Where `points` would be if the patient lay as planned."""
    return (_SETUP_TURN @ (points - TUMOR[:, None]) + (TUMOR + _SETUP_SHIFT)[:, None]).astype(points.dtype)


def to_plan(points: np.ndarray) -> np.ndarray:
    """Where the tissue at `points` on the day of treatment was on the day of planning."""
    return displace(set_up(points), BREATH)


def to_treatment(points: np.ndarray) -> np.ndarray:
    """The inverse of `to_plan`, whose slope is small enough for a fixed-point iteration."""
    moved = points.copy()
    for _ in range(20):
        moved += points - to_plan(moved)
    return moved


def voxel_centers(shape: tuple[int, ...]) -> np.ndarray:
    return (cell_centers(shape).reshape(3, -1) - 0.5) * EXTENT[:, None].astype(np.float32)


def drawn(shape: tuple[int, ...], move: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
    """The attenuation that was planned where `move` takes the voxels of an image of `shape`."""
    points, edge = voxel_centers(shape), float(EXTENT[-1]) / shape[-1]
    parts = np.array_split(points, math.ceil(points.shape[1] / _CHUNK), axis=1)
    return np.concatenate([_attenuation(move(part), edge) for part in parts]).reshape(shape)


def landmarks() -> np.ndarray:
    """The ends of the vessels' branches that lie in the lungs, on the day of planning."""
    ends = np.array([start + way for start, way, _ in _vessel_tree()]).T
    return ends[:, _lungs(ends) > 0]


def shares(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """For each structure, an image that passes 0.5 at its surface."""
    points, edge = voxel_centers(shape), 2 * float(EXTENT[-1]) / shape[-1]
    return {name: coverage(depth(points), edge).reshape(shape) for name, (_, depth) in STRUCTURES.items()}


def scanner(angles_deg: np.ndarray, columns: int) -> ConeBeam:
    """A linac's imager, with a panel of 4 by 3."""
    return ConeBeam(angles_deg, (columns * 3 // 4, columns), SOURCE_DISTANCE, DETECTOR_DISTANCE, PANEL_WIDTH / columns)


def thorax_case(size: int, angles_deg: np.ndarray) -> Case:
    """Slices of `size`² voxels, and views that are narrower than the patient, about an isocenter in the tumor."""
    shape = (round(size * 5 / 8), size, size)
    fine = tuple(_REFINEMENT * count for count in shape)
    template, target = drawn(fine), drawn(fine, to_plan)
    geometry, isocenter = scanner(angles_deg, size), tuple(TUMOR.tolist())
    views = project(target, geometry, (EXTENT / fine).tolist(), _REFINEMENT, isocenter)
    pixel_size = tuple((EXTENT / shape).tolist())
    return Case(average(template, shape), views, geometry, pixel_size, average(target, shape), isocenter=isocenter)
