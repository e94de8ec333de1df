"""The named experiments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from lddmm_torch.datasets import originals, phantoms
from lddmm_torch.datasets.canvas import Bump
from lddmm_torch.datasets.full_scan import deformed_scan
from lddmm_torch.datasets.hands import draw_hands
from lddmm_torch.datasets.press import draw_press
from lddmm_torch.datasets.random_pairs import draw_lesion
from lddmm_torch.datasets.simulation import add_noise, average, project
from lddmm_torch.datasets.thorax import thorax_case
from lddmm_torch.io import Case
from lddmm_torch.tomography import FanBeam, ParallelBeam

_SMALLEST_SIZE = 8
_REFINEMENT = 2  # of the grid and the detector that simulate a stand-in's data


@dataclass(frozen=True)
class _Scanner:
    """A fan-beam scan of the paper. Lengths are in mm, and `bins` goes with 128² pixels."""

    field: float
    bins: int
    detector_width: float
    detector_offset: float
    source_distance: float
    detector_distance: float
    bumps: tuple[Bump, ...]  # what turns the full-view reconstruction into the template

    def geometry(self, angles_deg: np.ndarray, bins: int) -> FanBeam:
        distances = self.source_distance, self.detector_distance
        return FanBeam(angles_deg, bins, *distances, self.detector_width / bins, self.detector_offset)


@dataclass(frozen=True)
class _Experiment:
    draw: Callable[[int], tuple[np.ndarray, np.ndarray]] | None  # None for a case that is made in its own way
    last_angle_deg: float
    views: int
    noise: float
    size: int = 128
    ndim: int = 2
    scanner: _Scanner | None = None


def _bump(row: int, column: int, down: int, right: int, width: int) -> Bump:
    """Convert from the pixels of a 128² image."""
    return Bump(((row + 0.5) / 128, (column + 0.5) / 128), (down / 128, right / 128), width / 128)


_LOTUS = _Scanner(80.0, 280, 120.0, 0.33, 540.0, 90.0, (_bump(69, 44, 3, -12, 20),))
_WALNUT = _Scanner(42.1, 328, 114.8, 0.2695, 110.0, 190.0, (_bump(39, 79, -15, 0, 10), _bump(99, 39, 12, 0, 10)))
_EXPERIMENTS = {
    "brain": _Experiment(phantoms.draw_brain, 60, 6, 0.05),
    "hands": _Experiment(draw_hands, 75, 5, 0.05),
    "hnsp": _Experiment(phantoms.draw_hnsp, 180, 10, 0.05),
    "disk": _Experiment(phantoms.draw_disk, 90, 5, 0.05),
    "mice3d": _Experiment(phantoms.draw_mice3d, 179, 10, 0.05, size=32, ndim=3),
    "lotus": _Experiment(phantoms.draw_lotus, 165, 12, 0.04, scanner=_LOTUS),
    "walnut": _Experiment(phantoms.draw_walnut, 150, 6, 0.04, scanner=_WALNUT),
    "lesion": _Experiment(None, 165, 12, 0.02),
    "press": _Experiment(draw_press, 157.5, 8, 0.02, size=48, ndim=3),
    "thorax": _Experiment(None, 162, 10, 0.02, size=96, ndim=3),
}


def load_case(
    name: str,
    source: str = "drawn",
    size: int | None = None,
    angles_deg: Sequence[float] | np.ndarray | None = None,
    noise: float | None = None,
    seed: int = 0,
) -> Case:
    """Return an experiment of the paper: "brain", "hands", "hnsp", "disk", "mice3d", "lotus" or "walnut".

    "lesion" is one more: a random object, chosen by `seed`, whose target holds a disk that the template lacks.
    "press" is a core of porous rock that a press shortens by 4 % and shears along a band.
    "thorax" is a patient in a linac's cone beam; give the projector the case's `isocenter`.

    Args:
        name: The experiment.
        source: "drawn" for a stand-in, which needs no network, or "paper" for the original, which is downloaded once
            into the folder that the environment variable LDDMM_DATA names, or else into the user's cache.
        size: Pixels along each axis. The detector's bins scale with it. None takes the paper's value, here and below.
        angles_deg: The views. For the measured lotus and walnut, they must be among the scan's.
        noise: The level for `add_noise`. Measured data gets none unless it is given.
        seed: Of the noise.

    >>> load_case("hands", size=32).sinogram.shape
    (5, 48)
    """
    if name not in _EXPERIMENTS:
        raise ValueError(f"There is no case {name!r}: choose one of {', '.join(_EXPERIMENTS)}.")
    if source not in ("drawn", "paper"):
        raise ValueError(f'source must be "drawn" or "paper", not {source!r}.')
    if source == "paper" and name not in originals.CREDITS:
        raise ValueError(f'The case {name!r} is not from the paper: use the source "drawn".')
    experiment = _EXPERIMENTS[name]
    size = experiment.size if size is None else size
    if not isinstance(size, Integral) or size < _SMALLEST_SIZE:
        raise ValueError(f"size must be a whole number of at least {_SMALLEST_SIZE}, not {size!r}.")
    if angles_deg is None:
        angles_deg = np.linspace(0, experiment.last_angle_deg, experiment.views)
    angles = np.asarray(angles_deg, dtype=float)
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise ValueError("angles_deg must be a flat list of at least one finite angle.")

    if source == "paper" and experiment.scanner:
        case, usual_noise = _measured(name, experiment.scanner, size, angles), 0.0
    elif name == "thorax":
        case, usual_noise = thorax_case(size, angles), experiment.noise
    else:
        case, usual_noise = _simulated(name, source, size, angles, seed), experiment.noise
    origin = f"original by {originals.CREDITS[name]}" if source == "paper" else "stand-in drawn by lddmm_torch"
    sinogram = add_noise(case.sinogram, usual_noise if noise is None else noise, seed)
    return replace(case, sinogram=sinogram, description=f"{name}: {origin}")


def _simulated(name: str, source: str, size: int, angles_deg: np.ndarray, seed: int) -> Case:
    experiment = _EXPERIMENTS[name]
    geometry: ParallelBeam | FanBeam
    if scanner := experiment.scanner:
        geometry, pixel_size = scanner.geometry(angles_deg, math.ceil(scanner.bins * size / 128)), scanner.field / size
    else:
        geometry, pixel_size = ParallelBeam(angles_deg, (size,) * (experiment.ndim - 2) + (size + size // 2,)), 1.0
    if source == "paper":
        # The authors project the very image that they score against.
        refinement, (template, target) = 1, originals.read_pair(name, size)
    else:
        refinement, fine = _REFINEMENT, _REFINEMENT * size
        template, target = experiment.draw(fine) if experiment.draw else draw_lesion(fine, seed)
    sinogram = project(target, geometry, pixel_size / refinement, rays=refinement)
    shape = (size,) * experiment.ndim
    return Case(average(template, shape), sinogram, geometry, pixel_size, average(target, shape))


def _measured(name: str, scanner: _Scanner, size: int, angles_deg: np.ndarray) -> Case:
    sinogram = originals.read_full_scan(name)
    step = 360 / len(sinogram)
    views = np.round(angles_deg / step).astype(int)
    if not np.allclose(views * step, angles_deg, atol=1e-3):
        raise ValueError(f"The {name} was measured every {step:g}°: choose angles that are multiples of that.")
    bins = min(math.ceil(scanner.bins * size / 128), sinogram.shape[1])
    geometry = scanner.geometry(step * np.arange(len(sinogram)), bins)
    binned, views = average(sinogram, (bins,)), views % len(sinogram)
    return deformed_scan(binned, geometry, (size, size), scanner.field / size, views, bumps=scanner.bumps)
