"""Rays that leave through a face of the template past which the object goes on."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.deformation.transport import interpolant
from lddmm_torch.model.binning import binned, on_bins, shape_within
from lddmm_torch.separable import resize
from lddmm_torch.tensors import chunks, join
from lddmm_torch.tomography import Projector

CUT_SHARE = 0.1  # a face is cut if it holds this share of the mass of the fullest layer along its axis
COARSE_SIDE = 48  # of the grid on which the rays are followed
REACH = 0.5  # how far past a face the object is assumed to go on, as a share of the template's side
LEAST_GAIN = 0.05  # the data cannot tell of a face that changes their misfit by less than this share
# Spline and projector fade the template out over a level's last pixel, and a bin reaches half a pixel further.
MARGIN_PIXELS = 1.5
FIRST_SIDE = 14  # pixels along the longest side of the level on which a solve starts, about
LARGEST_MARGIN = 0.3  # of the template's length
# A ray's weight is halved when the matter that it may miss is this share of the longest line integral.
HALF_WEIGHT_AT, LEAST_WEIGHT = 0.01, 1e-3
RINGING_PIXELS = 4.5  # deeper inside a face, the zeros outside change the template's spline by under 0.1 %


@dataclass(frozen=True)
class Face:
    """The first (`side` 0) or last (1) layer along `axis`."""

    axis: int
    side: int

    def layer(self, image: Tensor) -> Tensor:
        return image.narrow(self.axis, -self.side, 1)

    def depth(self, indices: Tensor, size: int) -> Tensor:
        """How far inside this face the pixel `indices` lie, in pixels."""
        return size - 0.5 - indices if self.side else indices + 0.5


def cut_faces(templates: Tensor) -> list[list[Face]]:
    """For each of the `templates` (B, *shape), the faces that cut through its matter."""
    mass, ndim = templates.abs(), templates.ndim - 1
    layers = [mass.sum([other + 1 for other in range(ndim) if other != axis]) for axis in range(ndim)]
    cut = torch.cat([torch.stack([each[:, 0], each[:, -1]], 1) > CUT_SHARE * each.amax(1, True) for each in layers], 1)
    faces = [Face(axis, side) for axis in range(ndim) for side in (0, 1)]
    return [[face for face, is_cut in zip(faces, row, strict=True) if is_cut] for row in cut.tolist()]


def continue_past(faces: list[Face], warped: Tensor, template: Tensor, positions: Tensor, interpolation: str) -> None:
    """Add to `warped` (C, *shape), the `template` at `positions` (d, *shape), what repeating these faces' layers adds.

    That is each layer times what a template of ones lacks there, so a template that is even along the axis stays so.
    """
    shape = template.shape[1:]
    for count, face in enumerate(faces):
        size = shape[face.axis]
        near = face.depth(positions[face.axis], size) < min(RINGING_PIXELS, size / 2)
        points = list(positions[:, near])
        if not len(points[0]):
            continue
        for other in faces[:count]:  # a corner is filled once, by the later of its faces
            if other.axis != face.axis:
                indices = points[other.axis]
                points[other.axis] = indices.clamp(max=shape[other.axis] - 1) if other.side else indices.clamp(min=0)
        along, points[face.axis] = points[face.axis], torch.zeros_like(points[face.axis])
        layer = _read(template.narrow(1 + face.axis, -face.side, 1), points, interpolation)
        ones = _read(template.new_ones(1, size, 1), [along, points[face.axis]], interpolation)
        warped[:, near] += layer * (1 - ones)


def _read(image: Tensor, indices: list[Tensor], interpolation: str) -> Tensor:
    """The image (C, *shape) at the pixel `indices`, one (N,) for each axis."""
    read, points = interpolant(image[None], interpolation), torch.stack(indices)[None]
    return join([read(points[..., part]) for part in chunks(points.shape[-1], points.device)])[0]


class CutEnds:
    """Finds which of a template's cut `faces` the object goes on past, and weights the rays that would see that."""

    def __init__(self, template: Tensor, faces: list[Face], projector: Projector, data: Tensor, weights: Tensor | None):
        self.template, self.bins = template, projector.sinogram_shape[1:]
        self.coarse = projector.coarsen(shape_within(projector, COARSE_SIDE))
        inside = self.coarse(resize(template, self.coarse.image_shape))
        self.longest = inside.abs().max().clamp(min=torch.finfo(inside.dtype).tiny)
        beyond = torch.stack([self._beyond(face) for face in faces])
        present = self._present(faces, torch.cat([inside[None], beyond]) / self.longest, data, weights)
        self.open = {face: rays for face, rays, share in zip(faces, beyond, present, strict=True) if share > 0.5}

    def weights(self, deformation: Deformation | None) -> Tensor:
        """From 1 for a ray that meets only what the template holds under a batch of deformations, to 0."""
        unknown = torch.stack([self._unknown(face, deformation) for face in self.open]).sum(0)
        missed = self.coarse(unknown) + sum(self.open.values())
        weights = 0.5 ** (on_bins(missed.abs(), self.bins) / (HALF_WEIGHT_AT * self.longest))
        return weights * (weights > LEAST_WEIGHT)

    def share_leaving(self) -> float:
        """The share of the rays that meet the object past an open face."""
        if not self.open:
            return 0.0
        return float((torch.stack(list(self.open.values())).sum(0) > HALF_WEIGHT_AT * self.longest).float().mean())

    def _present(self, faces: list[Face], columns: Tensor, data: Tensor, weights: Tensor | None) -> list[float]:
        """How much of each face's continuation the data hold: a regression on the template's and their projections.

        Where the data cannot tell, the object is taken to go on along the axis of a volume, and nowhere else.
        Parallel rays stay within a thin slab, and nothing moves across that.
        """
        means, counts = binned(data, weights, columns.shape[2:])
        system = torch.cat([columns, means[None] / means.abs().max()])
        system = (system if counts is None else system * counts.sqrt()).flatten(1)
        gram = (system @ system.T).cpu().double()
        normal, pull = gram[:-1, :-1], gram[:-1, -1]
        plain = torch.linalg.pinv(normal, hermitian=True) @ pull
        unexplained = (gram[-1, -1] - plain @ pull).clamp(min=1e-6 * gram[-1, -1])
        grid = Grid.of_image(self.template.shape)
        goes_on = grid.ndim == 3 and (self.coarse.geometry._divergent or 0 not in grid.thin_axes)
        expected = plain[0] * plain.new_tensor([1, *(goes_on and face.axis == 0 for face in faces)])
        trust = LEAST_GAIN * unexplained / plain[0].square().clamp(min=1e-12)
        amounts = torch.linalg.solve(normal + trust * torch.eye(len(pull), device="cpu"), pull + trust * expected)
        return (amounts[1:] / amounts[0]).tolist()

    def _layer(self, face: Face) -> Tensor:
        shape = list(self.coarse.image_shape)
        shape[face.axis] = 1
        return resize(face.layer(self.template), shape)

    def _beyond(self, face: Face) -> Tensor:
        """The projections of the face's layer, repeated outside the template's box."""
        shape = self.coarse.image_shape
        count = math.ceil(REACH * max(shape))
        outwards = [count * (axis == face.axis) for axis in range(len(shape))]
        inwards = [-shape[axis] * (axis == face.axis) for axis in range(len(shape))]
        slab = self.coarse._padded(*((inwards, outwards) if face.side else (outwards, inwards)))
        return slab(self._layer(face).expand(slab.image_shape))

    def _unknown(self, face: Face, deformation: Deformation | None) -> Tensor:
        """The face's layer, repeated over the part of the box that is near the face or comes from near it."""
        shape, axis = self.coarse.image_shape, face.axis
        size = shape[axis]
        indices = torch.arange(size, dtype=self.template.dtype, device=self.template.device)
        indices = indices.view(-1, *[1] * (len(shape) - 1 - axis))
        level = shape_within(self.coarse, FIRST_SIDE) if deformation is None else deformation.grid.shape
        depth, margin = face.depth(indices, size), size * min(MARGIN_PIXELS / level[axis], LARGEST_MARGIN)
        if deformation is not None:
            particles = tuple(map(min, shape, deformation.particles))
            coarse = replace(deformation, grid=deformation.grid.with_shape(shape), particles=particles)
            depth = torch.minimum(depth, face.depth(indices + coarse.displacement()[:, axis], size).amin(0))
        return self._layer(face) * (margin + 0.5 - depth).clamp(0, 1)
