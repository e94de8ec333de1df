"""The source: an image that is added after the warp, for structure that the template lacks."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.priors import Majorant
from lddmm_torch.objective.terms import Term
from lddmm_torch.separable import resize
from lddmm_torch.tensors import from_host

SPARSITY = 0.25  # the weight of |z| beside that of |∇z|, which is per pixel
KNEE = 0.2  # a share of the contrast
# CG's stopping rule wants a metric below the Hessian, whose smooth eigenvectors lie about this far under its diagonal.
BELOW_DIAGONAL = 0.03


def contrast_of(template: Tensor) -> Tensor:
    """Each channel's typical value (B, C, 1, ...): the mean by mass, which neither air nor bright specks sway."""
    flat = template.flatten(2).abs()
    strength = flat.square().sum(2) / flat.sum(2).clamp(min=torch.finfo(flat.dtype).tiny)
    return strength.view(*strength.shape, *[1] * (template.ndim - 2))


@dataclass(frozen=True, eq=False)
class Source(Term):
    """z (C, *shape), in units of the template's `contrast`."""

    contrast: Tensor
    shape: tuple[int, ...] = ()
    name = "source"
    probed = False

    def on_level(self, template: Tensor, misfit: Misfit) -> "Source":
        return Source(self.contrast, tuple(template.shape[1:]))

    def carried(self, values: Tensor) -> Tensor:
        return resize(values, self.shape[1:])

    def change_image(self, image: Tensor, values: Tensor) -> Tensor:
        return torch.addcmul(image, self.contrast, values)


@dataclass(frozen=True)
class SourceWeights:
    """One item's numbers for `Sparse`. `data_curvature` is a typical diagonal entry of JᵀJ."""

    strength: float = 1.0
    smoothing: float = 1.0
    data_curvature: float = 0.0


class Sparse:
    """P(z) = strength Σ h(|∇z|) + SPARSITY h(|z|), with h(t) = KNEE log(1 + √(t² + smoothing²) / KNEE).

    That is total variation plus L¹ for small values. Above the knee it flattens, so that a real finding keeps its
    contrast and the deformation gains nothing by imitating it.
    """

    def __init__(self, shape: tuple[int, ...], weights: Sequence[SourceWeights], like: Tensor) -> None:
        self.shape = shape
        table = from_host([astuple(item) for item in weights], like)
        self.strength, self.smoothing, self.data_curvature = table.view(-1, 3, *[1] * len(shape)).unbind(1)

    def value(self, x: Tensor) -> Tensor:
        edges, sizes = (((t + KNEE) / (self.smoothing + KNEE)).log() for t in self._magnitudes(x))
        return edges.add(sizes, alpha=SPARSITY).flatten(1).sum(1, keepdim=True) * (KNEE * self.strength.flatten(1))

    def majorize(self, x: Tensor) -> Majorant:
        stiffness, mass = (self.strength * KNEE / (t * (t + KNEE)) for t in self._magnitudes(x))
        mass = SPARSITY * mass
        links = {axis: stiffness.narrow(axis, 0, stiffness.shape[axis] - 1) for axis in range(2, stiffness.ndim)}

        def add_product(flat: Tensor, direction: Tensor) -> Tensor:
            z = direction.unflatten(1, self.shape)
            total = flat.unflatten(1, self.shape).addcmul_(mass, z)
            for axis, link in links.items():
                flux = link * z.diff(dim=axis)
                total.narrow(axis, 0, flux.shape[axis]).sub_(flux)
                total.narrow(axis, 1, flux.shape[axis]).add_(flux)
            return flat

        diagonal = mass + self.data_curvature
        for axis, link in links.items():
            diagonal = diagonal + _padded(link, axis, 0, 1) + _padded(link, axis, 1, 0)
        return add_product, BELOW_DIAGONAL * diagonal.flatten(1)

    def _magnitudes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        source, rounding = x.unflatten(1, self.shape), self.smoothing.square()
        slopes = torch.stack([_padded(source.diff(dim=axis), axis, 0, 1) for axis in range(2, source.ndim)])
        return (slopes.square().sum(0) + rounding).sqrt(), (source.square() + rounding).sqrt()


def _padded(array: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(array, [0, 0] * (array.ndim - 1 - axis) + [before, after])
