"""The map of a template whose parts move on their own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from itertools import product

import torch
from torch import Tensor

from lddmm_torch.deformation.diffeomorphism import Deformation
from lddmm_torch.deformation.parts import Parts
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import ArrayLike, column, to_tensor


@dataclass(frozen=True, eq=False)
class PiecewiseDeformation(Deformation):
    """A flow for each of the `parts`, and one more that moves their labels to where the borders really are.

    They lie along the last of the leading axes of `velocity` and `affine`. A point of the template follows its own
    part, and strain never reaches across a border. A point of the reconstruction goes back with the part that has
    moved there; in a gap or an overlap, with the nearer one. `roughness` (..., 1) or (1,) says how far the borders
    are blurred in an image, for their detail that no flow resolves.
    """

    parts: Parts = field(kw_only=True)
    roughness: Tensor = field(kw_only=True)

    def __getitem__(self, index: int | list[int] | tuple[int, ...]) -> "Deformation":
        if self.affine.ndim == 3:
            raise TypeError("This deformation is not a batch; for one of its parts, call part(label).")
        roughness = self.roughness[index] if self.roughness.ndim > 1 else self.roughness
        return replace(self, velocity=self.velocity[index], affine=self.affine[index], roughness=roughness)

    def part(self, label: int) -> Deformation:
        """The smooth map of the part with this label, continued over the whole box."""
        if label not in self.parts.labels:
            raise ValueError(f"There is no part {label!r}; the labels are {self.parts.labels}.")
        return self._sum_of(self.parts.labels.index(label))

    def labels(self) -> Tensor:
        """The label (..., *shape) of the part that each pixel of the template moves with."""
        owners = self._owners(on_template=True)
        return owners.new_tensor(self.parts.labels)[owners].unflatten(-1, self.grid.shape)

    def warp_image(self, image: ArrayLike, inverse: bool = False, pde: str | PDE = "transport") -> Tensor:
        """Each part shows the whole image, moved by its own map, within its own region. A gap between them is empty."""
        total, roughness = self.affine.new_zeros(()), self.roughness.unflatten(-1, [1] * self.grid.ndim)
        with full_precision(self.affine.device):
            regions = list(self.parts.regions(self.grid.shape, self.affine))
        for index, (usual, roughening) in enumerate(regions):
            region = (usual + roughness * roughening).expand(*self.affine.shape[:-3], *self.grid.shape)
            share = self._region(index, inverse).warp_image(region) + 1 / len(self.parts)
            moved = self._sum_of(index).warp_image(image, inverse, pde)
            total = total + self._spread_scalar(share, moved) * moved
        return total

    def warp_labels(self, labels: ArrayLike, inverse: bool = False) -> Tensor:
        """A gap between the parts is 0."""
        moved = super().warp_labels(labels, inverse)
        if inverse:
            return moved
        filled = (self.parts.coverage(self._origins()) > 0.5).unflatten(-1, self.grid.shape)
        return moved.where(self._spread_scalar(filled, moved), torch.zeros_like(moved))

    def jacobian_determinant(self, inverse: bool = False) -> Tensor:
        return self._joined(lambda own: own.jacobian_determinant(inverse), not inverse, 0)

    def strain(self) -> Tensor:
        return self._joined(Deformation.strain, True, 2)

    def _smooth(self) -> Deformation:
        return Deformation(*(getattr(self, entry.name) for entry in fields(Deformation)))

    def _sum_of(self, *flows: int) -> Deformation:
        axis, index = self.affine.ndim - 3, torch.tensor(flows, device=self.affine.device)
        velocity, affine = (each.index_select(axis, index).sum(axis) for each in (self.velocity, self.affine))
        return replace(self._smooth(), velocity=velocity, affine=affine)

    def _each(self) -> Iterable[Deformation]:
        return map(self._sum_of, range(len(self.parts)))

    def _region(self, index: int, on_template: bool) -> Deformation:
        """What takes a part's label to its place in the template, or in the reconstruction."""
        return self._sum_of(len(self.parts), *([] if on_template else [index]))

    def _least_of(self, forward: bool) -> Tensor:
        return torch.stack([own._least_of(forward) for own in self._each()]).amin(0)

    def _shifts(self, forward: bool) -> Tensor:
        return self._joined(lambda own: own._shifts(forward), forward, 1)

    def _joined(self, field_of: Callable[[Deformation], Tensor], on_template: bool, rank: int) -> Tensor:
        """At each pixel, the field (..., `rank` axes of components, *shape) of the part that is there."""
        owners = self._owners(on_template)
        return _chosen(map(field_of, self._each()), owners.view(*owners.shape[:-1], *[1] * rank, *self.grid.shape))

    def _owners(self, on_template: bool, points: Tensor | None = None) -> Tensor:
        """The index (..., N) of the part at each of the `points`, or at each pixel."""
        return self._corrected_owners(points) if on_template else self.parts.nearest(self._origins(points))

    def _corrected_owners(self, points: Tensor | None) -> Tensor:
        """A border is known only to about a pixel, so a point keeps its given part if a corner of its pixel does."""
        border, grid = self._region(0, True), self.grid
        found = self.parts.at(self._among_labels(border, points))
        indices = grid.to_index(grid.centers(self.affine)).mT if points is None else points.to(self.affine)
        given = self.parts.at((indices.mT + 0.5) / column(grid.shape, indices))
        if (moved := (found != given).nonzero()[:, -1].unique()).numel():
            halves = [size / own / 2 for size, own in zip(grid.shape, self.parts.owners.shape, strict=True)]
            for corner in product(*((-half, half) for half in halves)):
                there = self.parts.at(self._among_labels(border, indices[..., moved, :] + column(corner, indices).T))
                found[..., moved] = there.where(there == given[..., moved], found[..., moved])
        return found

    def _origins(self, points: Tensor | None = None) -> Iterable[Tensor]:
        return (self._among_labels(self._region(index, False), points) for index in range(len(self.parts)))

    @torch.no_grad()
    def _among_labels(self, region: Deformation, points: Tensor | None) -> Tensor:
        """Where `region` takes the `points` back to, or the pixels, as `Parts` takes points."""
        indices = (
            region._positions(False).flatten(-self.grid.ndim)
            if points is None
            else region._move_points(points, False).mT
        )
        return (indices + 0.5) / column(self.grid.shape, indices)

    def _move_points(self, points: ArrayLike, forward: bool, owners: Tensor | None = None) -> Tensor:
        indices = to_tensor(points, self.affine.device)
        if indices.ndim == 1:
            return self._move_points(indices[None], forward)[..., 0, :]
        owners = self._owners(forward, indices) if owners is None else owners
        return _chosen((own._move_points(indices, forward) for own in self._each()), owners[..., None])

    def _spread_scalar(self, values: Tensor, image: Tensor) -> Tensor:
        axis = -self.grid.ndim - 1
        return self._spread(values.unsqueeze(axis), image).squeeze(axis)


def _chosen(options: Iterable[Tensor], indices: Tensor) -> Tensor:
    remaining = iter(options)
    chosen = next(remaining)
    for index, option in enumerate(remaining, 1):
        chosen = option.where(indices == index, chosen)
    return chosen
