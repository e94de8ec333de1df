"""How finely the velocity, the flow and the levels are discretised."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lddmm_torch.deformation import Grid, Parts
from lddmm_torch.deformation.velocity import PADDING, STEPS
from lddmm_torch.motion.flow import Layout

COARSEST_SIDE = {2: 32, 3: 16}  # the least on which an object keeps its outline
SMALL_VOLUME, MOST_VOXELS = 2**19, 2**22  # the first is always solved whole; the second has 8 voxels a velocity cell
CELLS_ACROSS_IMAGE = {2: 32, 3: 21}  # with more, few views give no better image or landmarks
PARTICLES_PER_CELL = {2: 1.25, 3: 1.7}  # with fewer, the cubics between them fold a strong compression
SOFT_PARTICLES_PER_CELL = {2: 1.75, 3: 1.7}
SERIES_VOXELS, FRAME_VOXELS = 2**23, 2**17  # of all frames, each of which holds its Jacobian; the least of one
LEAST_SIDE = 20  # on a coarser image, a single view has too few bins to show any motion
# The velocity's cells in 3D, on a series' first level and on the others. Every frame pays for them in every CG step.
FIRST_CELLS, SERIES_CELLS = 14, 21


@dataclass(frozen=True)
class Discretization:
    """The grids of a reconstruction. Counts are along the longest side, and `None` chooses from the image's shape.

    The velocity has `velocity_cells` cells on the image's box widened by `padding`, and `time_cells` cells in time;
    0 is a stationary field. `steps` Runge–Kutta steps move a grid of `particles`, at most one a pixel, and cubics
    interpolate the map between them. Each of the `levels` has half the resolution of the next.

    The velocity is multilinear, or with `smooth` a cubic B-spline on the finest level. Multilinear is faster, but its
    kinks keep a solve from converging tightly, so `None` is smooth for a solver tolerance under 1e-4.
    """

    velocity_cells: int | None = None
    particles: int | None = None
    steps: int = STEPS
    time_cells: int = 1
    padding: float = PADDING
    levels: int | None = None
    smooth: bool | None = None

    def __post_init__(self) -> None:
        least = {"velocity_cells": 2, "particles": 4, "steps": 1, "time_cells": 0, "levels": 1}
        for name, bound in least.items():
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int) or value < bound):
                raise ValueError(f"{name} must be a whole number of at least {bound}, not {value!r}.")
        if not 0 <= self.padding < math.inf:
            raise ValueError(f"padding must be at least 0, in units of the image's longest side, not {self.padding}.")

    @classmethod
    def paper(cls, image_shape: Sequence[int]) -> "Discretization":
        """The paper's: as many velocity cells as pixels on the box (-0.5, 1.5), a particle a pixel, 5 steps."""
        return cls(
            velocity_cells=max(image_shape), particles=max(image_shape), steps=5, padding=0.5, levels=3, smooth=False
        )


def solved_shape(image: Grid, bin_width: float, most: int | None = None) -> tuple[int, ...]:
    """The finest grid that is worth solving on, for detector bins of this width in image lengths.

    The velocity is far coarser than the voxels of a large volume, so only the final warp needs them all. A limit of
    `most` pixels holds for a plane too.
    """
    if math.prod(image.shape) <= (min(SMALL_VOLUME, most) if most else SMALL_VOLUME) or (image.ndim == 2 and not most):
        return image.shape
    spacing = max(bin_width, min(image.spacing))
    while True:
        shape = _shape_at(image, spacing)
        if math.prod(shape) <= (most or MOST_VOXELS):
            return shape
        spacing *= 1.05


def _shape_at(image: Grid, spacing: float) -> tuple[int, ...]:
    """An axis is coarsened only once its pixels are no longer the largest, which evens out anisotropic voxels."""
    sides = zip(image.shape, image.extent, strict=True)
    return tuple(min(size, max(4, math.ceil(extent / spacing - 1e-6))) for size, extent in sides)


def plan_levels(
    settings: Discretization, image: Grid, coarsens: bool, soft: bool = False, parts: Parts | None = None
) -> list[Layout]:
    """The layouts from the coarsest to the finest. A `soft` solve may lower its weight until the map nearly folds."""
    ndim, widened = image.ndim, 1 + 2 * settings.padding
    side = max(image.shape)
    cells = settings.velocity_cells or max(4, round(min(CELLS_ACROSS_IMAGE[ndim], side / 2) * widened))
    per_cell = (SOFT_PARTICLES_PER_CELL if soft else PARTICLES_PER_CELL)[ndim]
    particles = settings.particles or math.ceil(per_cell * cells / widened)
    count = settings.levels or 1 + max(0, round(math.log2(side / COARSEST_SIDE[ndim])))
    count = min(count, max(1, int(math.log2(side / 2)))) if coarsens else 1
    # A slab of a few slices is cut from a longer object, and moving across it would only fade the template out.
    still_axes = image.thin_axes
    layouts = []
    for halvings in reversed(range(count)):
        level_side = side / 2**halvings
        shape = _shape_at(image, min(image.spacing) * 2**halvings)
        share = min(1, level_side * widened / 2 / cells) if halvings else 1
        level_cells = [max(2, round(cells * share * (e + widened - 1) / widened)) for e in image.extent]
        level_particles = [
            n if particles >= side else min(n, max(4, math.ceil(particles * share * e)))
            for n, e in zip(shape, image.extent, strict=True)
        ]
        layouts.append(
            Layout(
                image.with_shape(shape),
                tuple(level_cells),
                tuple(level_particles),
                settings.time_cells + 1,
                settings.padding,
                math.ceil(settings.steps / 2) if halvings else settings.steps,
                bool(settings.smooth) and not halvings,
                still_axes,
                parts,
            )
        )
    return layouts


def plan_series(image: Grid, bin_width: float, frames: int, parts: Parts | None = None) -> list[Layout]:
    """The layouts of a series. Its curves carry the dependence on time, so each field is stationary."""
    image = image.with_shape(
        solved_shape(image, bin_width, min(MOST_VOXELS, max(SERIES_VOXELS // frames, FRAME_VOXELS)))
    )

    def plan(most_cells: int) -> list[Layout]:
        layouts = plan_levels(Discretization(time_cells=0), image, coarsens=True, parts=parts)
        if image.ndim == 3 and max(layouts[-1].cells) > most_cells:
            layouts = plan_levels(Discretization(most_cells, time_cells=0), image, coarsens=True, parts=parts)
        return [each for each in layouts if math.prod(each.image.shape) >= LEAST_SIDE**image.ndim] or layouts[-1:]

    layouts = plan(SERIES_CELLS)
    return layouts if len(layouts) == 1 else [plan(FIRST_CELLS)[0], *layouts[1:]]
