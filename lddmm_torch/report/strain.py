"""Displacement, strain and rigid motion on a grid of nodes, each with its standard deviation."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, PiecewiseDeformation
from lddmm_torch.report.interfaces import Interface, interfaces
from lddmm_torch.report.nodes import Nodes, air_level
from lddmm_torch.report.rigid import best_rotation, turn_deg
from lddmm_torch.separable import resize
from lddmm_torch.tensors import ArrayLike, chunks, to_tensor

SURE = 2.0  # standard deviations, beyond which a value differs from zero


@dataclass(frozen=True, eq=False)
class Measures:
    """What a deformation does. Lengths are physical, strains are fractions, and components follow the array axes.

    Attributes:
        displacement: u (d, *nodes), from the template to the deformed object.
        nonrigid: the same less the rigid motion of the node's part, and turned back with it.
        gradient: F = I + ∇u as (d, d, *nodes), over the gauge length.
        strain: Green–Lagrange, E = (FᵀF - I) / 2.
        principal: its eigenvalues (d, *nodes), from the least to the greatest.
        volumetric: J - 1 (*nodes), where J = det F.
        deviatoric: ‖U / J^(1/d) - I‖ (*nodes), where U² = FᵀF.
        small_strain: ε = (RᵀF + FᵀR) / 2 - I, where R is the part's turn, which would else show as a compression.
        small_principal, small_volumetric, small_deviatoric: its eigenvalues, its trace, and ‖ε - I tr ε / d‖.
        mean_strain, mean_volumetric: (parts, d, d) and (parts,), over each part's nodes in the object.
        shift: (parts, d), of each part's centroid.
        turn_deg: (parts, 1) in 2D, positive from rows towards columns; (parts, 3) in 3D, the axis times the angle.
        opening, slip: (interfaces,), the mean jump between two parts along their normal, and its length across that.
    """

    displacement: Tensor
    nonrigid: Tensor
    gradient: Tensor
    strain: Tensor
    principal: Tensor
    volumetric: Tensor
    deviatoric: Tensor
    small_strain: Tensor
    small_principal: Tensor
    small_volumetric: Tensor
    small_deviatoric: Tensor
    mean_strain: Tensor
    mean_volumetric: Tensor
    shift: Tensor
    turn_deg: Tensor
    opening: Tensor
    slip: Tensor


@dataclass(frozen=True, eq=False)
class StrainField:
    """The measures of one deformation, on the CPU.

    Attributes:
        nodes: their `shape`, `spacing` and `gauge`; `nodes.indices(template.shape)` gives their pixel indices.
        template: averaged over each node's cell.
        inside: whether that is more than air.
        parts: each node's label.
        labels: of the parts that have nodes in the object. Without parts, the object is the one part 0.
        interfaces: where they touch, each with its two `labels` and its `area`.
        value: the measures.
        deviation: the root mean square of each measure's error under the posterior; None without samples.
    """

    nodes: Nodes
    template: Tensor = field(repr=False)
    inside: Tensor = field(repr=False)
    parts: Tensor = field(repr=False)
    labels: tuple[int, ...]
    interfaces: tuple[Interface, ...] = field(repr=False)
    value: Measures = field(repr=False)
    deviation: Measures | None = field(repr=False)


@torch.no_grad()
def measure_strain(
    deformation: Deformation,
    template: ArrayLike,
    pixel_size: float | Sequence[float] = 1.0,
    *,
    gauge: float | None = None,
    spacing: float | None = None,
    samples: Deformation | None = None,
    parts: ArrayLike | None = None,
) -> StrainField:
    """Strain, rigid motion and their standard deviations, from where `deformation` takes a grid of nodes.

    Args:
        template: shows where the object is. It may be a coarser image on the same box.
        pixel_size: of the deformation's pixels; it gives the unit of all lengths.
        gauge: the length over which strain is taken; by default four spacings.
        spacing: of the nodes; by default 80 along the longest side in 2D and 40 in 3D, or half a shorter gauge.
        samples: a batch of deformations from `sample_deformations`.
        parts: labels on the deformation's pixels, by default its own. No gauge reaches from one part into another.
    """
    pixels, image = deformation.grid.shape, to_tensor(template).detach().cpu().float()
    if image.ndim != len(pixels) or deformation.points_to_result([0.0] * len(pixels)).ndim > 1:
        raise ValueError("Strain is measured for one template and one deformation: take one item, as in result[0].")
    extent = np.multiply(pixels, pixel_size)
    if not np.allclose(extent, extent.max() * np.array(deformation.grid.extent), rtol=1e-3) or extent.min() <= 0:
        raise ValueError(f"pixel_size is {pixel_size}; give that of the projector which the deformation came from.")
    nodes = Nodes.over(pixels, extent.tolist(), gauge, spacing)
    indices, sides, image = nodes.indices(pixels), torch.tensor(extent / pixels).float(), resize(image, nodes.shape)
    inside = image > air_level(image.numpy())
    labelled, points, owners = torch.zeros(nodes.shape, dtype=torch.long), indices.flatten(0, -2), None
    if parts is not None:
        labelled = to_tensor(parts).cpu().long()[indices.round().long().unbind(-1)]
    elif isinstance(deformation, PiecewiseDeformation):
        owners = deformation._owners(True, points).cpu()
        labelled = torch.tensor(deformation.parts.labels)[owners].view(nodes.shape)
    body = _Body(nodes, indices * sides, labelled, inside, tuple(interfaces(nodes, labelled, inside)))

    def moved(maps: Deformation, some: slice) -> Tensor:
        """A node stays with its part, wherever a sample has the border."""
        if owners is not None and isinstance(maps, PiecewiseDeformation):
            return maps._move_points(points[some], True, owners[some].to(maps.affine.device))
        return maps.points_to_result(points[some])

    def displacements(maps: Deformation) -> Tensor:
        steps = [moved(maps, some).cpu() - points[some] for some in chunks(len(points), points.device)]
        return (torch.cat(steps, -2).float() * sides).unflatten(-2, nodes.shape)

    value, deviation = body.measures(displacements(deformation)), None
    if samples is not None:
        drawn, squares = displacements(samples), {name: torch.zeros_like(each) for name, each in vars(value).items()}
        for displacement in drawn:
            for name, each in vars(body.measures(displacement)).items():
                squares[name] += (each - getattr(value, name)).square()
        deviation = Measures(**{name: (total / len(drawn)).sqrt() for name, total in squares.items()})
    return StrainField(nodes, image, inside, labelled, body.labels, body.interfaces, value, deviation)


@dataclass(frozen=True, eq=False)
class _Body:
    """All that a deformation and its samples share. Here, components come after the nodes' axes."""

    nodes: Nodes
    places: Tensor
    parts: Tensor
    inside: Tensor
    interfaces: tuple[Interface, ...]

    @property
    def labels(self) -> tuple[int, ...]:
        return tuple(self.parts[self.inside].unique().tolist())

    def measures(self, displacement: Tensor) -> Measures:
        ndim, eye = self.parts.ndim, torch.eye(self.parts.ndim)
        slopes = self.nodes.gradient(displacement, self.parts, self.inside)
        strain = (slopes + slopes.mT + slopes.mT @ slopes) / 2
        principal, growth = _eigenvalues(strain), torch.linalg.det(eye + slopes)
        stretches = (1 + 2 * principal).clamp(min=0).sqrt() / growth[..., None].abs() ** (1 / ndim)

        nonrigid, unturned = displacement.clone(), slopes.clone()
        rotations, of_parts = {}, []
        for label in self.labels:
            own = self.parts == label
            solid = own & self.inside
            offsets, shift = self.places - self.places[solid].mean(0), displacement[solid].mean(0)
            rotation = rotations[label] = best_rotation(offsets[solid], displacement[solid])
            nonrigid[own] = (displacement[own] - shift) @ rotation + offsets[own] @ (rotation - eye)
            unturned[own] = rotation.T @ slopes[own] + (rotation.T - eye)
            of_parts.append((strain[solid].nanmean(0), growth[solid].nanmean() - 1, shift, turn_deg(rotation)))
        small = (unturned + unturned.mT) / 2
        small_principal = _eigenvalues(small)
        jumps = [
            each.opening_and_slip(displacement.flatten(0, -2), slopes.flatten(0, -3), rotations[each.labels[0]])
            for each in self.interfaces
        ]
        at_nodes = (
            *(displacement, nonrigid, eye + slopes),
            *(strain, principal, growth - 1, (stretches - 1).norm(dim=-1)),
            *(small, small_principal, small_principal.sum(-1), small_principal.std(-1, correction=0) * ndim**0.5),
        )
        return Measures(
            *(each.permute(*range(ndim, each.ndim), *range(ndim)) for each in at_nodes),
            *map(torch.stack, zip(*of_parts, strict=True)),
            *(torch.stack(jumps, 1) if jumps else torch.empty(2, 0)),
        )


def _eigenvalues(tensors: Tensor) -> Tensor:
    return torch.where(tensors.isfinite().all(-1), torch.linalg.eigvalsh(tensors.nan_to_num(0, 0, 0)), torch.nan)
