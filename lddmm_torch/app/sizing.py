"""What a run does by default, and what a large one leaves out to stay quick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import lddmm_torch as lt
from lddmm_torch.app.schema import Config

# Up to here the extras take about a minute in all. A clinical CT, with over twice the voxels, is wanted sooner.
_LARGE_SIDE = 256


@dataclass(frozen=True)
class Extras:
    """The options of these names, decided; and the `notes` on what the size of the image ruled out."""

    fields: bool
    notes: tuple[str, ...]


def choose_extras(config: Config, shape: Sequence[int]) -> Extras:
    """An option that is set holds. Else the extra is made, unless the image has more than 256³ voxels."""
    usual = {"fields": True}
    names = {"fields": "the displacement and Jacobian images (result.npz holds the deformation)"}
    is_large = math.prod(shape) > _LARGE_SIDE**3
    chosen, notes = {}, []
    for option, wanted in usual.items():
        asked = getattr(config, option)
        chosen[option] = wanted and not is_large if asked is None else asked
        if asked is None and wanted and is_large:
            notes.append(f"above {_LARGE_SIDE}³ voxels a run leaves out {names[option]}; {option}=true asks for that")
    return Extras(**chosen, notes=tuple(notes))


def coarsened(deformation: lt.Deformation, shape: Sequence[int]) -> lt.Deformation:
    """The same map, whose fields come on a grid of `shape` over the same box."""
    particles = tuple(map(min, deformation.particles, shape))
    return replace(deformation, grid=deformation.grid.with_shape(shape), particles=particles)
