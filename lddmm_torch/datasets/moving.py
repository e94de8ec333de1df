"""A drawn object that moves while it is scanned, with its true images and tracks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lddmm_torch.datasets.canvas import cell_centers, coverage
from lddmm_torch.datasets.simulation import add_noise, average, project
from lddmm_torch.tomography import ParallelBeam, Projector

GOLDEN_ANGLE_DEG = 111.246
BODY_RADII = (0.33, 0.36, 0.3)  # along (slices, rows, columns), in sides of the image
GRAINS = 30
CRACK_START = 0.6  # the share of the frames that come before the crack

# Points are (d, ...) about the image's center, in sides of the image. A step moves them forward (1) or back (-1).
Step = Callable[[np.ndarray, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class MovingObject:
    """A series in parallel beam with unit spacing, and the truth to score it by.

    Attributes:
        template: the object at rest.
        sinograms: (frames, views, ...), with the angles `angles_deg` (frames, views) and the `times` (frames,).
        targets: the true frames (frames, *shape).
        points: the centers (N, d) of the template's grains, in pixel indices.
        tracks: where they truly are in each frame, (frames, N, d).
    """

    template: np.ndarray
    sinograms: np.ndarray
    angles_deg: np.ndarray
    times: np.ndarray
    targets: np.ndarray
    points: np.ndarray
    tracks: np.ndarray

    def projector(self) -> Projector:
        return Projector(ParallelBeam(self.angles_deg, self.sinograms.shape[2:]), self.template.shape)


def moving_object(
    motion: str = "squeeze",
    size: int = 128,
    frames: int = 16,
    views: int = 3,
    noise: float = 0.02,
    seed: int = 0,
    ndim: int = 2,
) -> MovingObject:
    """Draw a grainy sample in motion, and project each frame at angles turned by the golden angle.

    Args:
        motion: "squeeze" compresses it to half its height while it bulges. "turn" turns it by 90°, with its core
            lagging behind. "breathe" stretches it in irregular cycles. "crack" squeezes it a little, and opens a
            crack at once after 60 % of the frames.
        size: the pixels along each of the `ndim` axes. It is drawn and projected on a finer grid.
        frames, views: the number of frames, and of views in each.
        noise: as in `add_noise`.
        seed: of the grains, the breath and the noise.
    """
    if motion not in MOTIONS:
        raise ValueError(f"motion must be one of {', '.join(MOTIONS)}, not {motion!r}.")
    if ndim not in (2, 3) or size < 8 or frames < 1 or views < 1:
        raise ValueError(
            f"A moving object needs ndim 2 or 3, size ≥ 8, and a frame and a view at least, "
            f"not ndim={ndim}, size={size}, frames={frames}, views={views}."
        )
    random = np.random.default_rng(seed)
    sample, shape = _Sample(ndim, random), (size,) * ndim
    fine = 2 * size if ndim == 2 else size * 3 // 2
    pixels = cell_centers((fine,) * ndim) - 0.5
    angles = (GOLDEN_ANGLE_DEG * np.arange(frames)[:, None] + 180 * np.arange(views) / views) % 360
    detector = (*shape[:-2], size * 5 // 4)
    sinograms, targets, tracks = [], [], []
    for steps, frame_angles in zip(MOTIONS[motion](frames, random), angles, strict=True):
        origins, ends = pixels, sample.centers.T
        for back, forth in zip(reversed(steps), steps, strict=True):
            origins, ends = back(origins, -1), forth(ends, 1)
        image = sample.draw(origins, 1 / fine)
        sinograms.append(project(image, ParallelBeam(frame_angles, detector), size / fine, rays=2))
        targets.append(average(image, shape))
        tracks.append(ends.T)
    template, noisy = average(sample.draw(pixels, 1 / fine), shape), add_noise(np.stack(sinograms), noise, seed)
    points, paths = (size * (places + 0.5) - 0.5 for places in (sample.centers, np.stack(tracks)))
    return MovingObject(template, noisy, angles, np.arange(frames, dtype=float), np.stack(targets), points, paths)


class _Sample:
    """A rounded block with a skin, full of dense and light grains."""

    def __init__(self, ndim: int, random: np.random.Generator) -> None:
        self.body = np.array(BODY_RADII[-ndim:], np.float32)
        self.centers, self.radii = np.empty((0, ndim)), np.empty(0)
        for _ in range(100 * GRAINS):
            center, radius = self.body * random.uniform(-1, 1, ndim), random.uniform(0.01, 0.025) * ndim
            gaps = np.linalg.norm(self.centers - center, axis=1) - self.radii
            if len(gaps) < GRAINS and min([self._depth(center) - 0.02, *gaps]) > radius + 0.01:
                self.centers, self.radii = np.vstack([self.centers, center]), np.append(self.radii, radius)
        self.values = random.choice([0.1, 0.75, 1.0], len(self.radii))

    def draw(self, points: np.ndarray, edge: float) -> np.ndarray:
        """The picture at `points`, of which those that are NaN lie in a gap."""
        depth = self._depth(points)
        image = np.nan_to_num(0.7 * coverage(depth, edge) - 0.3 * coverage(depth - 0.015, edge))
        for center, radius, value in zip(self.centers, self.radii, self.values, strict=True):
            near = np.logical_and.reduce(
                [abs(x - c) < radius + edge for x, c in zip(points, center.tolist(), strict=True)]
            )
            distance = np.linalg.norm(points[:, near].T - center, axis=1)
            image[near] += coverage(radius - distance, edge) * (value - image[near])
        return image.astype(np.float32)

    def _depth(self, points: np.ndarray) -> np.ndarray:
        reach = sum(abs(x / radius) ** 3 for x, radius in zip(points, self.body, strict=True))
        return (1 - np.cbrt(reach)) * self.body.min()


def _stretch(axis: int, factor: Callable[[np.ndarray], np.ndarray | float], anchor: float = 0.0) -> Step:
    """Along `axis`, by a factor that depends only on the other of the last two coordinates."""

    def step(points: np.ndarray, way: int) -> np.ndarray:
        moved = points.copy()
        moved[axis] = anchor + (points[axis] - anchor) * factor(points[-3 - axis]) ** way
        return moved

    return step


def _bump(x: np.ndarray, center: float, width: float) -> np.ndarray:
    return np.exp(-(((x - center) / width) ** 2) / 2)


def _squeezed(share: float) -> list[Step]:
    bulge = _stretch(-1, lambda y: 1 + 0.6 * share * _bump(y, 0.0, 0.22))
    return [bulge, _stretch(-2, lambda x: 1 - share, anchor=BODY_RADII[-2])]


def _turned(share: float) -> list[Step]:
    def step(points: np.ndarray, way: int) -> np.ndarray:
        plane = points[-1] + 1j * points[-2]
        plane = plane * np.exp(1j * way * share * math.pi / 2 * (1 - 0.2 * _bump(abs(plane), 0.0, 0.12)))
        return np.stack([*points[:-2], plane.imag, plane.real])

    return [step]


def _opened(points: np.ndarray, way: int) -> np.ndarray:
    """A wedge that runs down from the top."""
    moved, half_gap = points.copy(), 0.05 * np.maximum(-points[-2], 0)
    moved[-1] += way * np.sign(points[-1]) * half_gap
    return np.where(abs(points[-1]) < half_gap, np.nan, moved) if way < 0 else moved


def _breath(depth: float, chest: float) -> list[Step]:
    dome = _stretch(-2, lambda x: 1 + 0.1 * depth * _bump(x, 0.05, 0.18), anchor=-BODY_RADII[-2])
    return [dome, _stretch(-1, lambda y: 1 + 0.08 * chest * _bump(y, -0.1, 0.25))]


def _breathing(frames: int, random: np.random.Generator) -> list[list[Step]]:
    phases, depths = np.cumsum(random.uniform(0.3, 1.1, frames)), random.uniform(0.7, 1.1, frames)
    depths = np.interp(phases / math.tau, np.arange(frames), depths)
    waves = (depths * np.sin((phases - lag) / 2) ** 2 for lag in (0.0, 0.9))
    return [_breath(float(depth), float(chest)) for depth, chest in zip(*waves, strict=True)]


def _shares(frames: int) -> list[float]:
    return [(frame + 1) / frames for frame in range(frames)]


MOTIONS: dict[str, Callable[[int, np.random.Generator], list[list[Step]]]] = {
    "squeeze": lambda frames, _: [_squeezed(share / 2) for share in _shares(frames)],
    "turn": lambda frames, _: [_turned(share) for share in _shares(frames)],
    "breathe": _breathing,
    "crack": lambda frames, _: [[_opened] * (share > CRACK_START) + _squeezed(share / 10) for share in _shares(frames)],
}
