"""How the line integrals of images change with the vectors of the views.

Joseph's sum along a ray depends on the geometry only through the ray's source and the center of its bin. One pass
over an image gives the derivatives by these two for all rays, and the rest is the chain rule.
"""

import math

import torch
from torch import Tensor
from torch.autograd import forward_ad

from lddmm_torch.tensors import chunk_size
from lddmm_torch.tomography.kernel import Kernel
from lddmm_torch.tomography.rays import AXIS_BIAS, Rays, vector_units

_PAD = 2  # two zeros side by side, so that the slope outside the image is zero too


class Sensitivity:
    """The derivative of the projections of `images` by `vectors`, as a linear map and its transpose.

    Images are (items, count, *image_shape), and vectors are (items, views, 6 or 12). `rays` are those of `vectors`.
    """

    def __init__(self, images: Tensor, vectors: Tensor, rays: Rays) -> None:
        self.detector_axes = tuple(range(-len(rays.detector_shape), 0))
        self.units = images.new_tensor(vector_units(rays.pixel_size))
        self.places = [
            (torch.arange(count, dtype=images.dtype, device=images.device) - (count - 1) / 2).view(-1, *[1] * later)
            for later, count in enumerate(reversed(rays.detector_shape))
        ]
        if _are_plain_numbers(images, vectors) and Kernel.handles(rays.image_shape, images.device):
            found = Kernel(rays, images.dtype).differentiate(images.resolve_neg().flatten(0, 1).contiguous())
            found = found.unflatten(0, images.shape[:2])
        else:
            source, bins = (end.flatten(2) for end in torch.broadcast_tensors(*self._ends(vectors)))
            origin = images.new_tensor(rays.origin.tolist())[:, None]
            found = _differentiate(images, source + origin if rays.divergent else source, bins + origin, rays)
            found = found.unflatten(-1, rays.sinogram_shape)
        self.by_source, self.by_bin = found.unbind(2)  # each (items, count, d, *sinogram_shape)

    def _ends(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The source and the bin of each ray in pixels along the array axes, (items, d, views, *detector or ones)."""
        frames = vectors.to(self.units).unflatten(-1, (-1, len(self.units))).flip(-1) / self.units
        frames = frames.permute(2, 0, 3, 1)
        source, bins, *steps = frames.reshape(*frames.shape, *[1] * len(self.places))
        for place, step in zip(self.places, steps, strict=True):
            bins = bins + place * step
        return source, bins

    def apply(self, change: Tensor) -> Tensor:
        """From a change of the vectors to that of the sinograms, (items, count, *sinogram_shape)."""
        source, bins = self._ends(change)
        return torch.addcmul(self.by_source * source[:, None], self.by_bin, bins[:, None]).sum(2)

    def transpose(self, sinograms: Tensor) -> Tensor:
        source, bins = ((part * sinograms[:, :, None]).sum(1) for part in (self.by_source, self.by_bin))
        parts = source, bins, *(place * bins for place in self.places)
        frames = torch.stack([part.sum(self.detector_axes) for part in parts]).permute(1, 3, 0, 2)
        return (frames / self.units).flip(-1).flatten(-2)


def _are_plain_numbers(*tensors: Tensor) -> bool:
    """Whether these have memory of their own, and nobody will ask for a derivative of what is made from them."""
    return not any(
        type(tensor) not in (Tensor, torch.nn.Parameter)
        or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        or (tensor.requires_grad and torch.is_grad_enabled())
        or forward_ad.unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def _differentiate(images: Tensor, source: Tensor, bins: Tensor, rays: Rays) -> Tensor:
    """The kernel's `differentiate` in differentiable PyTorch: from (items, d, rays) to (items, count, 2, d, rays)."""
    along = _AlongRays(images, rays)
    at_once = max(1, chunk_size(images.device) // (math.prod(images.shape[:2]) * max(rays.image_shape)))
    directions = bins - source if rays.divergent else source
    chunks = [along(*chunk) for chunk in zip(bins.split(at_once, -1), directions.split(at_once, -1), strict=True)]
    by_point, by_direction = torch.cat(chunks, -1).unbind(2)
    ends = (-by_direction, by_point + by_direction) if rays.divergent else (by_direction, by_point)
    return torch.stack(ends, 2)


class _AlongRays:
    """The derivatives of Joseph's sums by a point of each ray and by its direction."""

    def __init__(self, images: Tensor, rays: Rays) -> None:
        ndim, device = len(rays.image_shape), images.device
        padded = torch.nn.functional.pad(images, (_PAD,) * 2 * ndim)
        self.values = padded.flatten(2)
        self.strides = torch.tensor([math.prod(padded.shape[3 + axis :]) for axis in range(ndim)], device=device)
        self.sides = torch.tensor(rays.image_shape, device=device)
        self.pixel_size = images.new_tensor(rays.pixel_size)
        self.bias = images.new_tensor(AXIS_BIAS[-ndim:, None].tolist())
        self.axes = torch.arange(ndim, device=device)[:, None]
        self.planes = torch.arange(max(rays.image_shape), device=device)

    def __call__(self, points: Tensor, directions: Tensor) -> Tensor:
        # Each ray has its axes in an order of its own, which starts with the steepest.
        steepest = (directions.abs() * self.bias).argmax(1, keepdim=True)
        order = (self.axes + steepest) % len(self.axes)
        points, directions = points.gather(1, order), directions.gather(1, order)
        reach = directions[:, :1]
        slopes, sizes = directions / reach, self.pixel_size[order]
        length = (slopes * sizes).square().sum(1, keepdim=True).sqrt()
        travel = self.planes - points[:, :1, :, None]
        values, gradients = self._interpolate(points[:, 1:, :, None] + travel * slopes[:, 1:, :, None], order)

        by_start = length[:, None] * gradients.sum(-1)
        by_slope = length[:, None] * (gradients * travel[:, None]).sum(-1)
        by_slope = by_slope + values.sum(-1)[:, :, None] * (slopes * sizes.square() / length)[:, None, 1:]
        across = torch.stack([by_start, by_slope / reach[:, None]], 2)
        # A move along the ray changes nothing, which gives the component along the steepest axis.
        along = -(across * slopes[:, None, None, 1:]).sum(3, keepdim=True)
        found = torch.cat([along, across], 3)
        return found.gather(3, ((self.axes - steepest) % len(self.axes))[:, None, None].expand_as(found))

    def _interpolate(self, positions: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
        """Values (items, count, rays, planes) and gradients within the planes (items, count, d - 1, rays, planes)."""
        sides, strides = self.sides[order][..., None], self.strides[order][..., None]
        below = positions.detach().floor()
        cells = below.clamp(min=-_PAD).minimum(sides[:, 1:]).long()
        first = (self.planes.minimum(sides[:, 0]) + _PAD) * strides[:, 0] + ((cells + _PAD) * strides[:, 1:]).sum(1)
        corners = [first]
        for stride in strides[:, 1:].unbind(1):
            corners = [index for corner in corners for index in (corner, corner + stride)]
        jets = []  # for each corner of a cell: the value, and then its derivatives
        for corner in corners:
            index = corner.flatten(1)[:, None].expand(-1, self.values.shape[1], -1)
            jets.append([self.values.gather(2, index).unflatten(2, first.shape[1:])])
        for fraction in (positions - below).split(1, 1):
            pairs = zip(jets[: len(jets) // 2], jets[len(jets) // 2 :], strict=True)
            jets = [
                [*(a.lerp(b, fraction) for a, b in zip(low, high, strict=True)), high[0] - low[0]]
                for low, high in pairs
            ]
        values, *gradients = jets[0]
        return values, torch.stack(gradients, 2)
