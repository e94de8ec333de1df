"""Drawing with signed distances, so that one picture can be sampled at any resolution and through any map."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

Point = Sequence[float] | np.ndarray


class Bump(NamedTuple):
    """The displacement `shift * exp(-|x - center|² / (2 width²))`."""

    center: Point
    shift: Point
    width: float


def cell_centers(shape: Sequence[int]) -> np.ndarray:
    """Return the cell centers of the unit box, (d, *shape), with components along the array axes."""
    return np.stack(np.meshgrid(*[(np.arange(n, dtype=np.float32) + 0.5) / n for n in shape], indexing="ij"))


def displace(points: np.ndarray, bumps: Sequence[Bump]) -> np.ndarray:
    """Add the sum of the bumps to points (d, ...)."""
    moved = points.copy()
    for center, shift, width in bumps:
        profile = np.exp(sum((x - c) ** 2 for x, c in zip(points, center, strict=True)) / (-2 * width**2))
        moved += np.multiply.outer(np.asarray(shift, points.dtype), profile)
    return moved


def coverage(depth: np.ndarray, edge: float) -> np.ndarray:
    """Return 1 inside a shape and 0 outside, with a linear ramp of width `edge` between."""
    return np.clip(0.5 + depth / edge, 0, 1)


class Canvas:
    """A picture in the unit square, sampled at `points` (2, n, n). A point is (y, x), with y down the rows.

    A shape is given by its depth: roughly the distance to its outline, positive inside.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.y, self.x = points
        self.pixel = 1 / len(self.y)
        self.image = np.zeros_like(self.y)
        self._spans = (self.y.min(axis=1), self.y.max(axis=1)), (self.x.min(axis=0), self.x.max(axis=0))

    def paint(self, depth: np.ndarray, value: float | np.ndarray, blur: float = 0.0) -> None:
        """Cover what lies under a shape with `value`."""
        self.image += coverage(depth, math.hypot(self.pixel, blur)) * (value - self.image)

    def oval(self, center: Point, radii: Point, turn_deg: float = 0.0, waves: Sequence[Point] = ()) -> np.ndarray:
        """Return the depth of an ellipse, turned clockwise. Each (count, height, phase) in `waves` ripples it."""
        cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
        y, x = self.y - center[0], self.x - center[1]
        u, v = (cos * y - sin * x) / radii[0], (sin * y + cos * x) / radii[1]
        radius = np.sqrt(u * u + v * v) + 1e-6
        slope = np.sqrt((u / radii[0]) ** 2 + (v / radii[1]) ** 2) + 1e-6 / min(radii)
        depth = (1 - radius) * radius / slope
        if waves:
            angle = np.arctan2(u, v)
            for count, height, phase in waves:
                depth += height * np.cos(count * angle + phase)
        return depth

    def strokes(self, lines: Sequence[Sequence[Point]], reach: float = 0.03) -> np.ndarray:
        """Return the depth of a union of lines, each a list of (y, x, radius), cut off at `reach` outside them."""
        reach += self.pixel
        depth = np.full_like(self.y, -reach)
        for line in lines:
            for start, end in pairwise(line):
                (y0, x0, r0), (y1, x1, r1) = map(float, start), map(float, end)
                margin = max(r0, r1) + reach
                window = self._window(0, y0, y1, margin), self._window(1, x0, x1, margin)
                y, x, dy, dx = self.y[window] - y0, self.x[window] - x0, y1 - y0, x1 - x0
                along = np.clip((y * dy + x * dx) / (dy * dy + dx * dx + 1e-12), 0, 1)
                distance = np.sqrt((y - along * dy) ** 2 + (x - along * dx) ** 2)
                np.maximum(depth[window], r0 + along * (r1 - r0) - distance, out=depth[window])
        return depth

    def texture(self, seed: int, frequency: float) -> np.ndarray:
        """Return a smooth random pattern of unit variance, with about `frequency` periods across the square."""
        generator = np.random.default_rng(seed)
        pattern = np.zeros_like(self.y)
        for index in range(8):
            angle, phase = math.pi * (index + generator.random()) / 8, generator.uniform(0, math.tau)
            rate = math.tau * frequency * generator.uniform(0.5, 1.5)
            pattern += np.sin(rate * math.cos(angle) * self.y + rate * math.sin(angle) * self.x + phase)
        return pattern / 2

    def _window(self, axis: int, start: float, end: float, margin: float) -> slice:
        low, high = self._spans[axis]
        near = np.flatnonzero((high >= min(start, end) - margin) & (low <= max(start, end) + margin))
        return slice(near[0], near[-1] + 1) if near.size else slice(0, 0)
