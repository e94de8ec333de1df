"""A couch that the views show and the template lacks: matter on one side of the body, the same in every slice."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from lddmm_torch.physics.binning import bin_views, shape_within
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

SIDE = 64  # pixels across the template's box
ROOM = 10  # the couch may reach so many pixels past the box
BODY_LEVEL = 0.25  # of the template's typical value
CLEARANCE = 2  # pixels around the body, where a change is the body's own
SLICES = 3  # the fewest with which the middle one does not fade
ITERATIONS = 30
# A view's mean level may be its exposure, so all but a little of it is left out of the fit.
LEVEL_IGNORED = 0.9


class Couch:
    """Fits a cross-section that is not negative, on each side of the body in turn."""

    def __init__(self, template: Tensor, projector: Projector) -> None:
        shape = shape_within(projector, SIDE)
        wide = projector.coarsen(shape)._padded((0, ROOM, ROOM), (0, ROOM, ROOM))
        length = max(wide.image_shape) * max(wide.pixel_size)
        slab = wide._with(image_shape=(SLICES, *wide.image_shape[1:]), pixel_size=(length, *wide.pixel_size[1:]))
        self.slab = slab.coarsen(slab.image_shape)
        outline = pad(resize(template.abs().amax(0), shape[1:]), [ROOM] * 4)
        body = outline > BODY_LEVEL * template.square().sum() / template.abs().sum()
        self.sides = _sides(max_pool2d(body[None].to(template.dtype), 2 * CLEARANCE + 1, 1, CLEARANCE)[0])

    def fit(self, excess: Tensor, weights: Tensor) -> tuple[Tensor, float]:
        """The line integrals, on few bins, of the couch that best explains `excess` (views, *bins).

        Also how many times as much of it the best matter on the opposite side leaves.
        """
        excess, weights = bin_views(excess, weights, self.slab.sinogram_shape[1:])
        shares = weights / weights.sum((1, 2), True).clamp(min=torch.finfo(weights.dtype).tiny)

        def errors(images: Tensor) -> Tensor:
            difference = self._project(images) - excess
            return difference - LEVEL_IGNORED * (difference * shares).sum((2, 3), True)

        curvature = self._back_project(weights * self._project(self.sides))
        step = torch.where(curvature > 1e-4 * curvature.max(), self.sides / curvature, 0)
        images = ahead = torch.zeros_like(self.sides)
        for k in range(ITERATIONS):  # accelerated projected gradients
            new = (ahead - step * self._back_project(weights * errors(ahead))).clamp(min=0)
            images, ahead = new, new + k / (k + 3) * (new - images)
        left = (weights * errors(images).square()).sum((1, 2, 3)).tolist()
        best = left.index(min(left))
        opposite = best + 1 - 2 * (best % 2)
        return self._project(images)[best], left[opposite] / max(left[best], 1e-30)

    def _project(self, images: Tensor) -> Tensor:
        return self.slab(images[:, None].expand(-1, SLICES, -1, -1))

    def _back_project(self, rays: Tensor) -> Tensor:
        return self.slab.adjoint(rays).sum(1)


def _sides(body: Tensor) -> Tensor:
    """What lies above, below, left and right of `body` (rows, columns), as four masks."""
    masks = []
    for axis in (0, 1):
        profile = body.sum(1 - axis, True)
        first_half = profile.cumsum(axis) < profile.sum() / 2
        passed = body.cumsum(axis)
        masks += [first_half & (passed == 0), ~first_half & (passed - body == body.sum(axis, True))]
    return torch.stack(masks).to(body.dtype)
