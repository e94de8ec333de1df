"""The drawn thorax, breathing freely through one turn of the gantry."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn.functional import grid_sample

from lddmm_torch.datasets import thorax
from lddmm_torch.datasets.canvas import Bump, displace
from lddmm_torch.datasets.simulation import Scanner, average, project
from lddmm_torch.io import Case

SIZE, VIEWS, SECONDS = 64, 120, 30.0
FLAWS = Scanner(scatter=0.3, hardening=0.1, exposure=0.02)
_PERIODS, _DEPTHS = (3.2, 4.8), (0.7, 1.3)  # between which each breath's own lie
_LAG, _DRIFT = 0.1, -0.2  # of a breath: by which the chest wall follows the diaphragm, and by which the depth drifts
_BASELINE = Bump(thorax.TUMOR, (-2, -3, 0), 35)  # the tumor has moved within the lung since the plan
_REFINEMENT = 2  # of the grid and the detector that simulate the views


@dataclass(frozen=True, eq=False)
class Breathing:
    """`depths` (views, 2) of the diaphragm and of the chest wall, at the views' `times`. The plan's are 0."""

    times: np.ndarray
    depths: np.ndarray

    @classmethod
    def at_random(cls, views: int, seed: int, seconds: float = SECONDS) -> "Breathing":
        if not (isinstance(views, int) and views >= 2):
            raise ValueError(f"A breathing patient needs at least 2 views, not {views!r}.")
        random, times, count = np.random.default_rng(seed), np.arange(views) * seconds / views, int(seconds) + 3
        ends, depths = np.cumsum(random.uniform(*_PERIODS, count)) - 6, random.uniform(*_DEPTHS, count)
        breaths = np.interp(times, ends, np.arange(count))[:, None] + 1 - [0, _LAG]
        waves = depths[breaths.astype(int)] * np.sin(np.pi * breaths) ** 4
        return cls(times, waves + _DRIFT * times[:, None] / seconds)

    def to_plan(self, points: np.ndarray) -> np.ndarray:
        """(3, 3, N): where the tissue at `points` (3, N) was planned at no depth, and what each depth adds to that."""
        lying = displace(thorax.set_up(points), [_BASELINE])
        return np.stack([lying, *(displace(lying, bumps) - lying for bumps in (thorax.BREATH[:2], thorax.BREATH[2:]))])

    def tracks(self, points: np.ndarray) -> np.ndarray:
        """(views, 3, N): where the tissue that was planned at `points` (3, N) is in each view."""
        tracks = np.stack([points] * len(self.times))
        for moved, depths in zip(tracks, self.depths, strict=True):
            for _ in range(20):
                moved += points - np.tensordot([1, *depths], self.to_plan(moved), 1)
        return tracks


def breathing_case(size: int, breathing: Breathing, seed: int = 0) -> Case:
    """As `thorax_case`, with one view an instant, and with the scatter, hardening and noise of a scanner."""
    if not (isinstance(size, int) and size >= 8):
        raise ValueError(f"size must be a whole number of at least 8, not {size!r}.")
    shape = (round(size * 5 / 8), size, size)
    fine = tuple(_REFINEMENT * count for count in shape)
    points, planned = thorax.voxel_centers(fine), thorax.drawn(fine)
    places = (breathing.to_plan(points) / (thorax.EXTENT[:, None] / 2))[:, ::-1].astype(np.float32)
    places = torch.from_numpy(places.transpose(0, 2, 1).reshape(3, *fine, 3).copy())
    geometry = thorax.scanner(np.arange(len(breathing.times)) * 360 / len(breathing.times), size)
    isocenter, views = tuple(thorax.TUMOR.tolist()), []
    for angle, depths in zip(geometry.angles_deg, breathing.depths, strict=True):
        sources = torch.tensordot(places.new_tensor([[1, *depths]]), places, 1)
        image = grid_sample(torch.from_numpy(planned)[None, None], sources, "bilinear", "border", False)[0, 0].numpy()
        one = replace(geometry, angles_deg=[angle])
        views.append(project(image, one, (thorax.EXTENT / fine).tolist(), _REFINEMENT, isocenter))
    measured = FLAWS.measure(torch.from_numpy(np.concatenate(views)), seed).numpy()
    description = "a breathing thorax: stand-in drawn by lddmm_torch"
    pixel_size = tuple((thorax.EXTENT / shape).tolist())
    return Case(average(planned, shape), measured, geometry, pixel_size, description=description, isocenter=isocenter)
