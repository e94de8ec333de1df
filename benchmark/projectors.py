"""Time the projector beside those of ASTRA (CPU), scikit-image and torchtomo."""

import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tomography import ConeBeam, FanBeam, Geometry, ParallelBeam, Projector
from lddmm_torch.tomography.kernel import load_library
from lddmm_torch.tomography.rays import Rays
from lddmm_torch.tomography.strategy import plain_plan

_SIZES_AND_VIEWS = ((64, 5), (128, 10), (128, 180), (256, 180), (512, 20), (1024, 20))
_SPACING = 1.5  # on the detector of a fan or cone, whose magnification is also 1.5


@dataclass(frozen=True)
class _Case:
    """`size` pixels along each image axis, and as many bins, one pixel apart at the axis."""

    beam: str
    size: int
    views: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * (3 if self.beam == "cone" else 2)

    @property
    def angles_deg(self) -> Any:
        return np.arange(self.views) * ((180 if self.beam == "parallel" else 360) / self.views)

    @property
    def distances(self) -> tuple[float, float]:
        return 2.0 * self.size, 1.0 * self.size

    def geometry(self) -> Geometry:
        if self.beam == "parallel":
            return ParallelBeam(self.angles_deg, self.size)
        kind = FanBeam if self.beam == "fan" else ConeBeam
        return kind(self.angles_deg, self.shape[1:], *self.distances, _SPACING)


# Entering sets a library up for one case, and gives its forward and its adjoint product on the two arrays.
_Products = tuple[Callable[[], Any], Callable[[], Any]]
_Library = Callable[[_Case, Tensor, Tensor], AbstractContextManager[_Products]]


@contextmanager
def _ours(case: _Case, image: Tensor, sinogram: Tensor) -> Iterator[_Products]:
    projector = Projector(case.geometry(), case.shape)
    yield lambda: projector(image), lambda: projector.adjoint(sinogram)


@contextmanager
def _ours_plain(case: _Case, image: Tensor, sinogram: Tensor) -> Iterator[_Products]:
    plan = plain_plan(Rays.of(case.geometry(), case.shape, (1.0,) * len(case.shape)), image.dtype, image.device)
    yield lambda: plan.forward(image[None]), lambda: plan.adjoint(sinogram[None])


@contextmanager
def _astra(case: _Case, image: Tensor, sinogram: Tensor) -> Iterator[_Products]:
    """Its quickest use: arrays linked in place, and algorithm objects that are kept."""
    import astra

    angles, volume = np.deg2rad(case.angles_deg), astra.create_vol_geom(*case.shape)
    if case.beam == "parallel":
        kernel, views = "linear", astra.create_proj_geom("parallel", 1.0, case.size, angles)
    else:
        kernel, views = "line_fanflat", astra.create_proj_geom("fanflat", _SPACING, case.size, angles, *case.distances)
    projector = astra.create_projector(kernel, views, volume)
    data: list[int] = []
    algorithms: dict[str, int] = {}

    def run(name: str, key: str, pixels: Any, bins: Any) -> None:
        if name not in algorithms:
            data.extend([astra.data2d.link("-vol", volume, pixels), astra.data2d.link("-sino", views, bins)])
            settings = {"type": name, "ProjectorId": projector, key: data[-2], "ProjectionDataId": data[-1]}
            algorithms[name] = astra.algorithm.create(settings)
        astra.algorithm.run(algorithms[name])

    pixels, bins = image.numpy(), sinogram.numpy()
    back, projected = np.empty_like(pixels), np.empty_like(bins)
    try:
        yield (
            lambda: run("FP", "VolumeDataId", pixels, projected),
            lambda: run("BP", "ReconstructionDataId", back, bins),
        )
    finally:
        astra.algorithm.delete(list(algorithms.values()))
        astra.data2d.delete(data)
        astra.projector.delete(projector)


@contextmanager
def _skimage(case: _Case, image: Tensor, sinogram: Tensor) -> Iterator[_Products]:
    from skimage.transform import iradon, radon

    angles = case.angles_deg
    yield lambda: radon(image.numpy(), angles), lambda: iradon(sinogram.numpy().T, angles, filter_name=None)


@contextmanager
def _torchtomo(case: _Case, image: Tensor, sinogram: Tensor) -> Iterator[_Products]:
    import torchtomo

    if case.beam == "parallel":
        projector = torchtomo.ParallelBeam(case.size, case.views, case.size)
    elif case.beam == "fan":
        projector = torchtomo.FanBeam(case.size, case.views, case.size, *case.distances, det_spacing=_SPACING)
    else:
        source, center, column, row = image.new_tensor(case.geometry().to_vectors().vectors).split(3, 1)
        steps = torch.arange(case.size, device=image.device)[:, None] - (case.size - 1) / 2
        bins = center[:, None, None] + steps[:, None] * row[:, None, None] + steps * column[:, None, None]
        # One sample for each plane, as ours takes; its default is two.
        projector = torchtomo.ConeBeam(case.shape, source, bins, n_samples=case.size)
    yield lambda: projector(image[None, None]), lambda: projector.adjoint(sinogram[None, None])


def _libraries(beam: str) -> dict[str, _Library]:
    libraries: dict[str, _Library] = {"lddmm_torch": _ours}
    if load_library() is not None:
        libraries["lddmm_torch, no compiler"] = _ours_plain
    for name, module, library, beams in (
        ("ASTRA", "astra", _astra, ("parallel", "fan")),
        ("scikit-image", "skimage", _skimage, ("parallel",)),
        ("torchtomo", "torchtomo", _torchtomo, ("parallel", "fan", "cone")),
    ):
        if beam in beams and importlib.util.find_spec(module) is not None:
            libraries[name] = library
    return libraries


def _measure(library: _Library, case: _Case, budget: float) -> dict[str, float]:
    """The least times over as many runs as fit in `budget` seconds; at least one."""
    # scikit-image wants the image to be zero outside its inscribed circle.
    radius = np.linalg.norm(np.indices(case.shape) - (case.size - 1) / 2, axis=0)
    image = torch.from_numpy(np.maximum(0, 1 - radius / (case.size / 2 - 1))).float()
    sinogram = image.new_ones((case.views, *case.shape[1:]))
    times = dict.fromkeys(("forward_ms", "adjoint_ms", "forward_with_setup_ms", "adjoint_with_setup_ms"), math.inf)

    def record(name: str, start: float) -> None:
        times[name] = min(times[name], 1e3 * (time.perf_counter() - start))

    for index, name in enumerate(("forward", "adjoint")):
        deadline = time.perf_counter() + budget
        while times[f"{name}_ms"] == math.inf or time.perf_counter() < deadline:
            start = time.perf_counter()
            with library(case, image, sinogram) as products:
                products[index]()
                record(f"{name}_with_setup_ms", start)
                for _ in range(3):
                    start = time.perf_counter()
                    products[index]()
                    record(f"{name}_ms", start)
                    if time.perf_counter() > deadline:
                        break
    return times


def _measure_in_turns(case: _Case, budget: float) -> dict[str, dict[str, float]]:
    """Each library's least times. They take short turns, so that a machine whose speed drifts treats them alike."""
    rounds: list[dict[str, dict[str, float]]] = []
    deadline = time.perf_counter() + budget
    while not rounds or time.perf_counter() < deadline:
        rounds.append({name: _measure(library, case, 0.02) for name, library in _libraries(case.beam).items()})
    return {
        name: {key: min(measured[name][key] for measured in rounds) for key in times}
        for name, times in rounds[0].items()
    }


@torch.no_grad()
def compare_projectors(quick: bool) -> list[dict[str, Any]]:
    """One row for each beam, size, number of views and installed library, in float32 on the CPU.

    A row has the milliseconds of a forward and an adjoint product, each alone and with the set-up from nothing,
    and each also as a multiple of our time (`*_ratio`; above 1 means that ours is faster). ASTRA and scikit-image
    always use one thread, the others `torch.get_num_threads()`.
    """
    cases = [_Case(beam, *pair) for beam in ("parallel", "fan") for pair in _SIZES_AND_VIEWS[: 2 if quick else None]]
    cases += [_Case("cone", size, 12) for size in ((16,) if quick else (16, 32, 64))]  # torchtomo needs minutes beyond
    for beam in ("parallel", "fan", "cone"):  # imports and first calls are not part of the set-up
        for library in _libraries(beam).values():
            _measure(library, _Case(beam, 8, 4), 0.0)
    rows = []
    for case in cases:
        measured = _measure_in_turns(case, 0.1 if quick else 2.0)
        for name, times in measured.items():
            ratios = {
                key.replace("_ms", "_ratio"): value / measured["lddmm_torch"][key] for key, value in times.items()
            }
            rows.append({"beam": case.beam, "size": case.size, "views": case.views, "library": name, **times, **ratios})
    return rows
