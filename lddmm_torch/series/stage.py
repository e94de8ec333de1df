"""The template on one level, and its warp as a function of a frame's unknowns."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from lddmm_torch.deformation import Continuity, Deformation, Grid, Transport
from lddmm_torch.objective import Regularizer
from lddmm_torch.objective.linear import Linear
from lddmm_torch.objective.motion import Layout, Motion
from lddmm_torch.objective.warp import Warp, fast_warp
from lddmm_torch.reconstruction.discretization import Discretization, plan_levels
from lddmm_torch.separable import resize

# The curves carry the dependence on time, so each field is stationary, which halves the unknowns.
STATIONARY = Discretization(time_cells=0)
LEAST_SIDE = 20  # on a coarser image, a single view has too few bins to show any motion
# The velocity's cells in 3D, on the first level and on the others. Every frame pays for them in every CG step, so
# they are fewer than for a single volume.
FIRST_CELLS, CELLS = 14, 21
SUBDIVISIONS = 2  # particles along each axis of a pixel, for the continuity equation


def plan_stages(grid: Grid) -> list[Layout]:
    """The layouts from the coarsest to the finest."""

    def plan(most_cells: int) -> list[Layout]:
        layouts = plan_levels(STATIONARY, grid, coarsens=True)
        if grid.ndim == 3 and max(layouts[-1].cells) > most_cells:
            layouts = plan_levels(replace(STATIONARY, velocity_cells=most_cells), grid, coarsens=True)
        return [layout for layout in layouts if max(layout.image.shape) >= LEAST_SIDE] or layouts[-1:]

    layouts = plan(CELLS)
    return layouts if len(layouts) == 1 else [plan(FIRST_CELLS)[0], *layouts[1:]]


class Stage:
    """What all frames share on one level. A frame's unknowns x (size,) are scaled so that R = ½ ‖x‖²."""

    def __init__(self, template: Tensor, layout: Layout, pde: str) -> None:
        self.layout, self.original = layout, template
        self.template = resize(template, layout.image.shape)
        self.pde = Transport() if pde == "transport" else Continuity(SUBDIVISIONS)
        self._motion = Motion(layout, Regularizer(), True, template)
        self.size = self._motion.size
        self._warps: dict[int, Warp] = {}

    @property
    def is_finest(self) -> bool:
        return self.template.shape == self.original.shape

    def deformation(self, x: Tensor) -> Deformation:
        """Of x (..., size)."""
        return self._motion.deformation(x)

    def unknowns(self, deformation: Deformation) -> Tensor:
        """The x (..., size) of a deformation from any level."""
        velocity, affine = (part.to(self.template) for part in (deformation.velocity, deformation.affine))
        return self._motion.join(self._motion.blocks_of(velocity, affine))

    def factors(self, affine: float) -> Tensor:
        """(size,): 1 for the flow's unknowns, and `affine` for the affine map's."""
        shapes, full = self._motion.shapes, self.template.new_full
        return self._motion.join({"velocity": full(shapes["velocity"], 1.0), "affine": full(shapes["affine"], affine)})

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        """The images (frames, 1, *shape) at x (frames, size), and a function that builds their Jacobian."""
        if len(x) not in self._warps:
            warp = fast_warp(self._motion, self.pde, self.template.expand(len(x), 1, *self.template.shape))
            assert warp is not None
            self._warps[len(x)] = warp
        return self._warps[len(x)].linearize(x)
