"""What a run does by default, and what a large one leaves out to stay quick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import lddmm_torch as lt
from lddmm_torch.app.schema import Config
from lddmm_torch.app.settings import given, only

# Up to here the extras take about a minute in all. A clinical CT, with over twice the voxels, is wanted sooner.
_LARGE_SIDE = 256
_MOST_STACKED_VOXELS = 2**29  # 2 GB for each 4D file


@dataclass(frozen=True)
class Extras:
    """The options of these names, decided; and the `notes` on what the size of the run ruled out."""

    refine: bool
    fields: bool
    strain: bool
    every: int
    notes: tuple[str, ...]


def choose_extras(config: Config, shape: Sequence[int], frames: int = 1) -> Extras:
    """An option that is set holds. By default a run with more than 256³ voxels, over all frames, has no extras."""
    voxels, notes = frames * math.prod(shape), []
    is_own = config.data.sinogram is not None or config.data.file is not None

    def decide(option: str, usual: bool, what: str) -> bool:
        if (asked := getattr(config, option)) is not None:
            return bool(asked)
        if usual and voxels > _LARGE_SIDE**3:
            notes.append(f"above {_LARGE_SIDE}³ voxels in all, a run leaves out {what}; {option}=true asks for that")
            return False
        return usual

    refine = decide("refine", is_own, "the refined image")
    images = "displacement" if config.series.name is None else "strain"
    fields = decide("fields", True, f"the {images} and Jacobian images")
    every = config.series.every or min(frames, math.ceil(voxels / _MOST_STACKED_VOXELS))
    if every > 1 and config.series.every is None:
        notes.append(f"the 4D files hold one frame in {every}, to stay near 2 GB each; series.every=1 writes all")
    return Extras(refine, fields, _measures_strain(config, is_own), every, tuple(notes))


def _measures_strain(config: Config, is_own: bool) -> bool:
    """Its error bars take as long as a solve, so by default they are for the steps of a loaded sample."""
    options = given(config.strain, but=["enabled"])
    if config.strain.enabled is False:
        only(options, (), "strain", "strain.enabled=false")
        return False
    is_sample = is_own and not given(config.patient) and config.series.name != "scan"
    return bool(config.strain.enabled or options or (is_sample and config.fields is not False))


def coarsened(deformation: lt.Deformation, shape: Sequence[int]) -> lt.Deformation:
    """The same map, whose fields come on a grid of `shape` over the same box."""
    particles = tuple(map(min, deformation.particles, shape))
    return replace(deformation, grid=deformation.grid.with_shape(shape), particles=particles)
