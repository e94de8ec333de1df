"""Random objects and deformed copies of them, for tests, benchmarks and training."""

import math
from collections.abc import Sequence

import numpy as np

from lddmm_torch.datasets.canvas import cell_centers, coverage

_WAVES = 6
_INCLUSIONS = 9
_CHUNK = 2**15  # points drawn at a time, so that the temporaries stay in the cache
_LARGEST_DISPLACEMENT = 0.1


class _Object:
    """A body with a bright rim, a shaded inside and ellipsoidal inclusions, about the origin of a unit box."""

    def __init__(self, dim: int, generator: np.random.Generator) -> None:
        def ellipsoid(center: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            matrix = np.linalg.qr(generator.normal(size=(dim, dim)))[0] / radii[:, None]
            return matrix.astype(np.float32), (matrix @ center).astype(np.float32)[:, None], float(radii.mean())

        self.body = ellipsoid(generator.uniform(-0.015, 0.015, dim), generator.uniform(0.29, 0.38, dim))
        self.rim = generator.uniform(0.6, 0.85)
        self.shading = generator.normal(0, 6, dim).astype(np.float32)
        centers: list[np.ndarray] = []
        for _ in range(_INCLUSIONS):
            candidates = generator.normal(size=(6, dim))
            candidates *= 0.22 * generator.random((6, 1)) ** (1 / dim) / np.linalg.norm(candidates, axis=1)[:, None]
            centers.append(max(candidates, key=lambda c: min((math.dist(c, other) for other in centers), default=0)))
        self.inclusions = [ellipsoid(center, generator.uniform(0.012, 0.04, dim) * dim) for center in centers]
        dark = generator.uniform(0.05, 0.2, _INCLUSIONS)
        self.values = np.where(np.arange(_INCLUSIONS) % 3 == 1, dark, generator.uniform(0.6, 0.95, _INCLUSIONS))
        self.values[-1] = 1.0

    def sample(self, points: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of the points (d, N) in the body, and their values, with edges one `pixel` wide."""

        def depth(points: np.ndarray, matrix: np.ndarray, offset: np.ndarray, radius: float) -> np.ndarray:
            local = matrix @ points - offset
            return radius * (1 - np.sqrt(np.einsum("in,in->n", local, local)))

        body = depth(points, *self.body)
        inside = np.flatnonzero(body > -pixel / 2)
        points, body = points.take(inside, axis=1), body[inside]
        values = 0.38 + 0.07 * np.sin(self.shading @ points)
        for inclusion, value in zip(self.inclusions, self.values.tolist(), strict=True):
            values += coverage(depth(points, *inclusion), pixel) * (value - values)
        values += coverage(0.025 - body, pixel) * (self.rim - values)
        return inside, values * coverage(body, pixel)


class _Waves:
    """A sum of plane waves with the given root-mean-square length, and a slope under 1 so that it cannot fold."""

    def __init__(self, dim: int, displacement: float, generator: np.random.Generator) -> None:
        directions = generator.normal(size=(_WAVES, dim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        rates = directions * math.tau * generator.uniform(0.5, 1.4, (_WAVES, 1))
        phases, amplitudes = generator.uniform(0, math.tau, (_WAVES, 1)), generator.normal(size=(dim, _WAVES))
        probes = cell_centers((12,) * dim).reshape(dim, -1) - 0.5
        probes = probes[:, np.linalg.norm(probes, axis=0) < 0.5]
        while True:
            angles = rates @ probes + phases
            amplitudes /= np.sqrt(np.mean(np.sum((amplitudes @ np.sin(angles)) ** 2, axis=0)))
            gradients = np.einsum("iw,wn,wj->nij", amplitudes, np.cos(angles), rates)
            if displacement * np.linalg.norm(gradients, 2, axis=(1, 2)).max() < 0.65:
                break
            rates *= 0.9
        self.rates, self.phases = rates.astype(np.float32), phases.astype(np.float32)
        self.amplitudes = (displacement * amplitudes).astype(np.float32)

    def move(self, points: np.ndarray) -> np.ndarray:
        return points + self.amplitudes @ np.sin(self.rates @ points + self.phases)


def random_pair(shape: Sequence[int], seed: int = 0, displacement: float = 0.04) -> tuple[np.ndarray, np.ndarray]:
    """Draw a random piecewise smooth object and a smoothly deformed copy: (template, target), float32.

    Values run from 0, the background, to 1. The object is stretched to fill any 2D or 3D `shape`, and depends only on
    `seed` and the number of axes. The target is the template's formula at x + u(x), where u is a sum of plane waves
    whose root-mean-square length is `displacement` (at most 0.1), as a fraction of the field.

    >>> template, target = random_pair((48, 64), seed=3)
    >>> target.shape, float(target.min()), float(target.max())
    ((48, 64), 0.0, 1.0)
    """
    if np.ndim(shape) != 1 or len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"shape must be (rows, columns) or (slices, rows, columns), all positive, not {shape}")
    if not 0 <= displacement <= _LARGEST_DISPLACEMENT:
        raise ValueError(f"displacement is a fraction of the field: give 0 to 0.1, not {displacement}")
    generator = np.random.default_rng(seed)
    dim, pixel = len(shape), math.prod(shape) ** (-1 / len(shape))
    body, waves = _Object(dim, generator), _Waves(dim, displacement, generator)
    template, target = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    layers = max(1, _CHUNK // math.prod(shape[1:]))
    slab = cell_centers((layers, *shape[1:])) - 0.5
    for start in range(0, shape[0], layers):
        indices = np.arange(start, min(start + layers, shape[0]))
        points = slab[:, : len(indices)].reshape(dim, -1)
        points[0] = np.repeat((indices + 0.5) / shape[0] - 0.5, math.prod(shape[1:]))
        for image, where in (template, points), (target, waves.move(points)):
            inside, values = body.sample(where, pixel)
            image[start : start + layers].reshape(-1)[inside] = values
    return template, target


def draw_lesion(size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw a random pair whose target alone holds a disk, of half the image's contrast, in its plainest tissue."""
    radius = 6 / 128
    probe = random_pair((64, 64), seed)[1]
    patches = np.lib.stride_tricks.sliding_window_view(probe, (9, 9))
    unevenness = abs(patches - 0.38).mean(axis=(2, 3))
    center = (np.array(np.unravel_index(unevenness.argmin(), unevenness.shape)) + 4.5) / 64
    template, target = random_pair((size, size), seed)
    distance = np.linalg.norm(cell_centers((size, size)) - center.astype(np.float32)[:, None, None], axis=0)
    return template, np.minimum(target + 0.5 * coverage(radius - distance, 1 / size), 1)
