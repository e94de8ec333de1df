"""The blocks of unknowns that describe the deformation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.objective.basis import CosineBasis
from lddmm_torch.objective.regularizers import Regularizer
from lddmm_torch.objective.unknowns import Unknowns
from lddmm_torch.tensors import column

TYPICAL_EIGENVALUE = 300.0  # of -Δ, for a wavelength of a third of the image
LEAST_EIGENVALUE = 1e-2  # of R; without an L² term, a constant velocity would cost nothing
AFFINE_FREEDOM = 3.0  # the generator is this multiple of its unknowns: a turn by 45° costs as much as a slight bump


@dataclass(frozen=True)
class Layout:
    """The grids of one level."""

    image: Grid
    cells: tuple[int, ...]
    particles: tuple[int, ...]
    nodes: int
    padding: float
    steps: int
    smooth: bool = False
    still_axes: tuple[int, ...] = ()  # along which nothing moves

    @property
    def velocity(self) -> Grid:
        return self.image.padded(self.padding, self.cells)

    def moving(self, like: Tensor) -> Tensor:
        """1 for each component that may move and 0 for the others, (d, 1)."""
        return column([axis not in self.still_axes for axis in range(self.image.ndim)], like)

    def deformation(self, velocity: Tensor, affine: Tensor) -> Deformation:
        return Deformation(self.image, velocity, affine, self.padding, self.steps, self.particles, self.smooth)


def weight_unit(regularizer: Regularizer) -> float:
    """The weight with which `regularizer` resists a typical deformation as the curvature does with weight 1."""
    space = torch.tensor(TYPICAL_EIGENVALUE, device="cpu")
    return TYPICAL_EIGENVALUE**2 / float(regularizer.spectrum(space, torch.zeros_like(space)))


class Motion(Unknowns):
    """The blocks "velocity", its cosine coefficients, and "affine", the generator, scaled so that R = ½ ‖x‖².

    That scaling is the preconditioner, and it spares single precision the sixth differences of third order.
    The affine map gets a weak penalty of its own, which settles whatever the views leave open.
    """

    def __init__(self, layout: Layout, regularizer: Regularizer, affine: bool, like: Tensor) -> None:
        self.layout, self.affine = layout, affine
        self.ndim = ndim = layout.image.ndim
        shapes = {"velocity": (layout.nodes, ndim, *layout.cells), "affine": (ndim, ndim + 1)}
        super().__init__(shapes if affine else {"velocity": shapes["velocity"]})
        self.basis = CosineBasis(layout.velocity, layout.nodes, like)
        spectrum = regularizer.spectrum(self.basis.space_eigenvalues, self.basis.time_eigenvalues)
        unit = weight_unit(regularizer)
        self.scale = spectrum.clamp(min=LEAST_EIGENVALUE / unit).rsqrt()
        self.affine_scale = AFFINE_FREEDOM * math.sqrt(unit)
        self.mode_factors = self.scale * layout.moving(like).view(ndim, *[1] * ndim)
        self.generator_factors = self.affine_scale * layout.moving(like).expand(ndim, ndim + 1)

    def velocity(self, x: Tensor) -> Tensor:
        return self.basis.synthesize(self.split(x)["velocity"] * self.mode_factors)

    def generator(self, x: Tensor) -> Tensor:
        if not self.affine:
            return x.new_zeros(*x.shape[:-1], self.ndim, self.ndim + 1)
        return self.split(x)["affine"] * self.generator_factors

    def deformation(self, x: Tensor) -> Deformation:
        """The deformation of x (..., size)."""
        return self.layout.deformation(self.velocity(x), self.generator(x))

    def blocks_of(self, velocity: Tensor, generator: Tensor) -> dict[str, Tensor]:
        """The blocks of a velocity on any grid of the same box, less the modes that this grid lacks."""
        shape, wanted = velocity.shape[-self.ndim - 2 :], self.shapes["velocity"]
        if shape == wanted:
            coefficients = self.basis.analyze(velocity)
        else:
            source = CosineBasis(self.layout.velocity.with_shape(shape[2:]), shape[0], velocity)
            missing = [new - old for new, old in zip(wanted, shape, strict=True)]
            pads = [pad for count in reversed(missing) for pad in (0, count)]
            coefficients = torch.nn.functional.pad(source.analyze(velocity), pads)
        return {"velocity": coefficients / self.scale, "affine": generator / self.affine_scale}
