"""The solver's vector of unknowns, and the deformation that it stands for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.objective.basis import CosineBasis
from lddmm_torch.objective.regularizers import Regularizer
from lddmm_torch.tensors import column

TYPICAL_EIGENVALUE = 300.0  # of -Δ, for a wavelength of a third of the image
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


class Unknowns:
    """x = (cosine coefficients of the velocity, affine generator), each scaled so that R = ½ ‖x‖².

    That scaling is the preconditioner, and it spares single precision the sixth differences of third order.
    The affine map gets a weak penalty of its own, which settles whatever the views leave open.
    """

    def __init__(self, layout: Layout, regularizer: Regularizer, affine: bool, like: Tensor) -> None:
        self.layout, self.affine = layout, affine
        self.ndim = ndim = layout.image.ndim
        self.basis = CosineBasis(layout.velocity, layout.nodes, like)
        spectrum = regularizer.spectrum(self.basis.space_eigenvalues, self.basis.time_eigenvalues)
        unit = weight_unit(regularizer)
        self.scale = spectrum.clamp(min=1e-2 / unit).rsqrt()  # without an L² term, constants would cost nothing
        self.shape = (layout.nodes, ndim, *layout.cells)
        self.modes = math.prod(self.shape)
        self.size = self.modes + affine * ndim * (ndim + 1)
        self.affine_scale = AFFINE_FREEDOM * math.sqrt(unit)
        self.mode_factors = self.scale * layout.moving(like).view(ndim, *[1] * ndim)
        self.generator_factors = self.affine_scale * layout.moving(like).expand(ndim, ndim + 1)

    def coefficients(self, x: Tensor) -> Tensor:
        return x[..., : self.modes].unflatten(-1, self.shape) * self.mode_factors

    def generator(self, x: Tensor) -> Tensor:
        if not self.affine:
            return x.new_zeros(*x.shape[:-1], self.ndim, self.ndim + 1)
        return x[..., self.modes : self.size].unflatten(-1, (self.ndim, -1)) * self.generator_factors

    def deformation(self, x: Tensor) -> Deformation:
        """The deformation of x (..., size)."""
        return self.layout.deformation(self.basis.synthesize(self.coefficients(x)), self.generator(x))

    def pack(self, velocity: Tensor, generator: Tensor) -> Tensor:
        """The x of a velocity on any grid of the same box, less the modes that this grid lacks."""
        if velocity.shape == self.shape:
            coefficients = self.basis.analyze(velocity)
        else:
            source = CosineBasis(self.layout.velocity.with_shape(velocity.shape[2:]), len(velocity), velocity)
            missing = [new - old for new, old in zip(self.shape, velocity.shape, strict=True)]
            pads = [pad for count in reversed(missing) for pad in (0, count)]
            coefficients = torch.nn.functional.pad(source.analyze(velocity), pads)
        modes = (coefficients / self.scale).flatten()
        return torch.cat([modes, generator.flatten() / self.affine_scale]) if self.affine else modes
