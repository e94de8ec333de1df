"""Where two parts touch, and how far they open and slip there."""

from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.report.nodes import Nodes
from lddmm_torch.separable import blur

_SMOOTHING = 1.5  # nodes, over which the staircase of the labels gives way to a normal


@dataclass(frozen=True, eq=False)
class Interface:
    """The faces between the cells of two parts.

    Attributes:
        labels: of the two parts, the lower first.
        sides: (2, N), the flat indices of each face's nodes in the first and in the second part.
        steps: (N, d), from the one to the other.
        normals: (N, d), of the surface that the faces stand for, towards the second part.
        areas: (N,), each face's share of that surface.
    """

    labels: tuple[int, int]
    sides: Tensor
    steps: Tensor
    normals: Tensor
    areas: Tensor

    @property
    def area(self) -> float:
        return float(self.areas.sum())

    def opening_and_slip(self, displacement: Tensor, gradient: Tensor, rotation: Tensor) -> Tensor:
        """The means (2,) of the jump along the normal, once turned by `rotation`, and of its length across that.

        Each side's `displacement` (nodes, d) is carried on to the face by its own `gradient` (nodes, d, d).
        """
        slopes = gradient[self.sides].nan_to_num().mean(0)
        jumps = displacement[self.sides].diff(dim=0)[0] - (slopes @ self.steps[..., None])[..., 0]
        normals = self.normals @ rotation.T
        opening = (jumps * normals).sum(1)
        slip = (jumps - opening[:, None] * normals).norm(dim=1)
        return torch.stack([opening, slip]) @ self.areas / self.areas.sum()


def interfaces(nodes: Nodes, parts: Tensor, inside: Tensor) -> list[Interface]:
    """Those within the object, in the order of their labels."""
    flat, labels = torch.arange(parts.numel()).view(nodes.shape), parts.flatten()
    faces = defaultdict(list)
    for axis, count in enumerate(nodes.shape):
        sides = torch.stack([flat.narrow(axis, start, count - 1).flatten() for start in (0, 1)])
        sides = sides[:, (labels[sides[0]] != labels[sides[1]]) & inside.flatten()[sides].all(0)]
        sides = sides.gather(0, labels[sides].argsort(0))
        for pair in labels[sides].T.unique(dim=0) if sides.numel() else ():
            faces[tuple(pair.tolist())].append(sides[:, (pair == labels[sides].T).all(1)])
    return [_interface(nodes, parts, pair, torch.cat(faces[pair], 1)) for pair in sorted(faces)]


def _interface(nodes: Nodes, parts: Tensor, labels: tuple[int, int], sides: Tensor) -> Interface:
    spacing = torch.tensor(nodes.spacing)
    steps = torch.stack(torch.unravel_index(sides, nodes.shape), -1).diff(dim=0)[0] * spacing
    side = blur((parts == labels[1]).float() - (parts == labels[0]).float(), (_SMOOTHING,) * parts.ndim)
    slopes = torch.stack(torch.gradient(side, spacing=nodes.spacing), -1).flatten(0, -2)
    normals = torch.nn.functional.normalize(slopes[sides].mean(0), dim=1)
    areas = spacing.prod() * (normals * steps).sum(1).abs() / steps.square().sum(1)
    return Interface(labels, sides, steps, normals, areas)
