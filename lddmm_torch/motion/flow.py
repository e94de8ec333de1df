"""The unknowns that describe one flow on one level."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.deformation import Deformation, Grid, Parts, PiecewiseDeformation
from lddmm_torch.motion.basis import CosineBasis
from lddmm_torch.motion.regularizers import Regularizer
from lddmm_torch.motion.unknowns import Unknowns
from lddmm_torch.tensors import column

TYPICAL_EIGENVALUE = 300.0  # of -Δ, for a wavelength of a third of the image
LEAST_EIGENVALUE = 1e-2  # of R; without an L² term, a constant velocity would cost nothing
AFFINE_FREEDOM = 3.0  # the generator is this multiple of its unknowns: a turn by 45° costs as much as a slight bump
# The parts of the velocity's prior: the regulariser's own spectrum blurred over each of the SCALES, and that spectrum
# without what is broader than LOCAL. Both are in image lengths.
SCALES, LOCAL = (0.2, 0.07, 0.0), 0.1
FIRST_MOTION = 0.005  # the deviation from which each part starts, in image lengths
OWN, BORDER, ROUGHNESS = {"velocity": "own velocity", "affine": "own affine"}, "border", "roughness"  # blocks of parts
BORDER_SCALES = 2  # the broadest; a finer flow, or an affine map, would sharpen a border by squeezing and not move it
FAINTEST = 1e-8  # of a mode's variance before that blur, which keeps its precision finite


@dataclass(frozen=True)
class Layout:
    """The grids of one level, and the `parts` that each have a flow on them."""

    image: Grid
    cells: tuple[int, ...]
    particles: tuple[int, ...]
    nodes: int
    padding: float
    steps: int
    smooth: bool = False
    still_axes: tuple[int, ...] = ()  # along which nothing moves
    parts: Parts | None = None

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
    return TYPICAL_EIGENVALUE**2 / float(regularizer.spectrum(space, torch.zeros_like(space)).detach())


class FlowSpace(Unknowns):
    """The blocks "velocity", its cosine coefficients, and "affine", the generator, scaled so that R = ½ ‖x‖².

    That scaling is the preconditioner, and it spares single precision the sixth differences of third order.
    The affine map gets a weak penalty of its own, which settles whatever the views leave open.

    With parts, those blocks are the flow that they have in common. Each part adds its `OWN`, and `BORDER` is the
    velocity that corrects the labels. All have variances of their own, so parts that move alike are fitted as one, a
    rigid part stays rigid beside a soft one, and labels that are right stay. `ROUGHNESS` is that of their borders.
    """

    def __init__(self, layout: Layout, regularizer: Regularizer, affine: bool, like: Tensor) -> None:
        self.layout, self.affine = layout, affine
        self.ndim = ndim = layout.image.ndim
        shapes = {"velocity": (layout.nodes, ndim, *layout.cells), "affine": (ndim, ndim + 1)}
        shapes, self._single = shapes if affine else {"velocity": shapes["velocity"]}, None
        if layout.parts is not None:
            self._single = FlowSpace(replace(layout, parts=None), regularizer, affine, like)
            shapes |= {OWN[name]: (len(layout.parts), *shape) for name, shape in shapes.items()}
            shapes |= {BORDER: shapes["velocity"], ROUGHNESS: (1,)}
        super().__init__(shapes)
        self.basis = CosineBasis(layout.velocity, layout.nodes, like)
        spectrum = regularizer.spectrum(self.basis.space_eigenvalues, self.basis.time_eigenvalues)
        unit = weight_unit(regularizer)
        self.scale = spectrum.clamp(min=LEAST_EIGENVALUE / unit).rsqrt()
        self.affine_scale = AFFINE_FREEDOM * math.sqrt(unit)
        self.mode_factors = self.scale * layout.moving(like).view(ndim, *[1] * ndim)
        self.generator_factors = self.affine_scale * layout.moving(like).expand(ndim, ndim + 1)

    @property
    def single(self) -> "FlowSpace":
        """The space of any one flow."""
        return self._single or self

    def velocity(self, x: Tensor) -> Tensor:
        return self.basis.synthesize(self.split(x)["velocity"] * self.mode_factors)

    def generator(self, x: Tensor) -> Tensor:
        if not self.affine:
            return x.new_zeros(*x.shape[:-1], self.ndim, self.ndim + 1)
        return self.split(x)["affine"] * self.generator_factors

    def of_parts(self, x: Tensor) -> Tensor:
        """Each part's flow, and last that of the labels: (..., parts + 1, single.size)."""
        blocks, join = self.split(x), self.single.join
        common, border = join(blocks)[..., None, :], join({"velocity": blocks[BORDER]})[..., None, :]
        return torch.cat([common + join({name: blocks[OWN[name]] for name in self.single.shapes}), border], -2)

    def deformation(self, x: Tensor) -> Deformation:
        """The deformation of x (..., size)."""
        if self.layout.parts is None:
            return self.layout.deformation(self.velocity(x), self.generator(x))
        each = vars(self.single.deformation(self.of_parts(x)))
        return PiecewiseDeformation(**each, parts=self.layout.parts, roughness=self.split(x)[ROUGHNESS])

    def spectra(self) -> dict[str, Tensor]:
        """The variances (parts, *shape) to start from. The affine map's parts are its shift and the rest."""
        eigenvalues = self.basis.space_eigenvalues
        local = 1 - (eigenvalues * (-(LOCAL**2) / 2)).exp()
        blurs = torch.stack([*((eigenvalues * (-(scale**2) / 2)).exp() for scale in SCALES), local.square()])
        blurs = blurs[:, None, None].expand(-1, *self.shapes["velocity"])
        squares = (blurs * self.scale.square()).flatten(1).sum(1) / (self.ndim * math.prod(self.layout.velocity.extent))
        spectra = {"velocity": blurs * (FIRST_MOTION**2 / squares).view(-1, *[1] * (blurs.ndim - 1))}
        if self.affine:
            shift = torch.arange(self.ndim + 1, device=blurs.device) == self.ndim
            parts = torch.stack([shift, ~shift]).to(blurs)[:, None].expand(-1, self.ndim, -1)
            spectra["affine"] = parts * (2 * FIRST_MOTION / self.affine_scale) ** 2
        if self.layout.parts is not None:
            each = torch.eye(len(self.layout.parts), dtype=blurs.dtype, device=blurs.device)
            spectra |= {OWN[n]: torch.einsum("ij,p...->ipj...", each, own).flatten(0, 1) for n, own in spectra.items()}
            spectra[BORDER] = spectra["velocity"][:BORDER_SCALES] + FAINTEST * spectra["velocity"][len(SCALES) - 1]
            spectra[ROUGHNESS] = blurs.new_ones(1, 1)
        return spectra

    def carried(self, blocks: Mapping[str, Tensor], other: "FlowSpace") -> dict[str, Tensor]:
        """The blocks of an `other` space on the same box, less the modes that this one lacks."""
        names = blocks.keys() & {"velocity", OWN["velocity"], BORDER}
        return {**blocks, **{name: self._fitted(blocks[name] * other.scale) for name in names}}

    def blocks_of(self, velocity: Tensor, generator: Tensor) -> dict[str, Tensor]:
        """The blocks of a velocity on any grid of the same box, and of an affine map."""
        nodes, _, *cells = velocity.shape[-self.ndim - 2 :]
        basis = CosineBasis(self.layout.velocity.with_shape(cells), nodes, velocity)
        return {"velocity": self._fitted(basis.analyze(velocity)), "affine": generator / self.affine_scale}

    def point_of(self, deformation: Deformation) -> Tensor:
        """The x (..., size) of a deformation from any level. If it has no parts, all parts follow it."""
        blocks = self.blocks_of(deformation.velocity.to(self.scale), deformation.affine.to(self.scale))
        if not isinstance(deformation, PiecewiseDeformation):
            return self.join(blocks)
        if self.layout.parts is None or self.layout.parts.labels != deformation.parts.labels:
            raise ValueError(f"The start has the parts {deformation.parts.labels}: give this solve the same parts.")
        flows, border = self.single.join(blocks).split([len(deformation.parts), 1], -2)
        common, split = flows.mean(-2), self.single.split
        own = {OWN[name]: values for name, values in split(flows - common[..., None, :]).items()}
        roughness = deformation.roughness.to(common).expand(*common.shape[:-1], 1)
        return self.join(split(common) | own | {BORDER: split(border[..., 0, :])["velocity"], ROUGHNESS: roughness})

    def _fitted(self, coefficients: Tensor) -> Tensor:
        return with_modes(coefficients, self.shapes["velocity"]) / self.scale


def with_modes(coefficients: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut the last axes to `shape`, or fill them with zeros."""
    missing = [new - old for new, old in zip(shape, coefficients.shape[-len(shape) :], strict=True)]
    return pad(coefficients, [side for count in reversed(missing) for side in (0, count)])
