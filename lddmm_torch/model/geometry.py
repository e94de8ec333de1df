"""The scan's geometry as unknowns: each view's angle and shift, and the detector's offset and tilt."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.model.corrections import Finding
from lddmm_torch.model.terms import Addition, Term
from lddmm_torch.separable import resize
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector, corrected_vectors
from lddmm_torch.tomography.geometry import Geometry

# The errors to expect: of an angle and a tilt in degrees, and of a shift and the offset in widths of the detector.
ANGLE, TILT, SHIFT, OFFSET = 1.0, 1.0, 0.01, 0.02
# A panel's slant about its vertical axis changes a view so little that errors of the template would pass for it.
# Its nod about the horizontal axis is not refined at all: an object that tapers gives the same views.
SLANT = 0.1
# A tilted panel makes the projector three times as slow, so a tilt below this stays in the linear term until the end.
SMALL_TILT_DEG = 0.5
# The projector's own derivative jumps from pixel to pixel. No motion of the image imitates that ripple, so it would
# hold the errors in place. Secants that reach this many bins, or pixels at the image's rim, to either side have none.
REACH = 0.5
LEAST_BINS, LEAST_DEG = 0.25, 0.25  # smaller errors are not reported


class GeometryErrors(Term):
    """The projections change linearly with the errors, about the values at which the projector was last rebuilt.

    A view's errors are (angle, *shift, *tilt). The block holds each view's angle and shift, then the offset and the
    tilt, which all views share. No data can tell a rigid motion of the object from that of all views. If the
    `object_moves`, that motion is the object's alone.
    """

    name, acts_on = "geometry", "views"

    def __init__(self, nominal: Projector, object_moves: bool, like: Tensor) -> None:
        geometry = nominal.geometry
        self.nominal, self.views, self.axes = nominal, geometry.sinogram_shape[0], geometry.ndim - 1
        self.tilts = 3 if self.axes == 2 else 1
        self.shape = (self.views * (1 + self.axes) + self.axes + self.tilts,)
        self.pitch = _pitch(geometry)
        self.width = max(step * count for step, count in zip(self.pitch, geometry.detector_shape, strict=True))
        self.common = from_host(_common_errors(geometry), like) if object_moves else None
        rows = geometry._table()[..., -geometry.ndim :]
        upright = self.axes == 2 and np.allclose(rows, rows[..., :1, :], atol=1e-3 * self.pitch[0])
        # An offset along rows that all run the same way is a motion of the object too.
        self.offsets = from_host([0, OFFSET] if object_moves and upright else [OFFSET] * self.axes, like)
        self.tilt_sizes = from_host([TILT, SLANT, 0] if self.axes == 2 else [TILT], like)
        self.slopes: Tensor | None = None  # (B, views, errors, C, *bins)

    def errors(self, values: Tensor) -> Tensor:
        """From values (B, S, size) to (B, S, views, errors), in degrees and the geometry's unit of length."""
        own, offset, tilt = values.split([self.views * (1 + self.axes), self.axes, self.tilts], 2)
        if self.common is not None:
            own = own - own @ self.common @ self.common.mT
        angle, shift = own.unflatten(2, (self.views, -1)).split([1, self.axes], 3)
        shift = self.width * (SHIFT * shift + self.offsets * offset[:, :, None])
        return torch.cat([ANGLE * angle, shift, self.tilt_sizes * tilt[:, :, None].expand(-1, -1, self.views, -1)], 3)

    def on_level(self, template: Tensor, views: Tensor) -> "GeometryErrors":
        term = copy.copy(self)
        term.slopes = None if self.slopes is None else resize(self.slopes, views.shape[3:])
        return term

    def at(self, array: Tensor) -> Addition:
        assert self.slopes is not None
        slopes = self.slopes.flatten(3)
        return lambda values: (
            (self.errors(values).transpose(1, 2) @ slopes).unflatten(3, (-1, *array.shape[3:])).movedim(1, 3)
        )

    def spectra(self, like: Tensor) -> Tensor:
        """All angles are one part, all shifts another, and so is each offset and tilt."""
        labels = [0, *[1] * self.axes] * self.views + list(range(2, 2 + self.axes + self.tilts))
        return from_host(np.unique(labels)[:, None] == labels, like)

    def vectors(self, errors: Tensor) -> Tensor:
        """The vectors (B, views, ...) of the geometry with these errors."""
        return self._vectors_of(self.nominal.geometry, errors)

    def projector(self, errors: Tensor) -> Projector:
        vectors = self.vectors(errors)
        return self.nominal._with_vectors(vectors[0] if len(vectors) == 1 else vectors)

    def rebuilt(self, values: Tensor, image: Tensor) -> tuple["GeometryErrors", Projector]:
        """The term about `values` for one level's `image` (B, C, *shape), and the whole projector to go with it."""
        term, origin = copy.copy(self), values.clone()
        origin[:, -self.tilts :] *= (self.tilt_sizes * origin[:, -self.tilts :]).abs().amax() > SMALL_TILT_DEG
        whole = self.projector(self.errors(origin[:, None])[:, 0])
        term.origin, term.slopes = origin, self._secants(whole.coarsen(image.shape[2:]), image)
        return term, whole

    def findings(self, errors: Tensor) -> list[Finding]:
        """For one item's errors (views, errors). The size is the root mean square of the shifts, in bins."""
        angle, shift, tilt = errors.split([1, self.axes, self.tilts], 1)
        bins = shift / shift.new_tensor(self.pitch)
        size, jitter = (float(each.square().sum(1).mean().sqrt()) for each in (bins, bins - bins.mean(0)))
        turn = float(angle.square().mean().sqrt())
        if size < LEAST_BINS and max(turn, float(tilt.abs().max())) < LEAST_DEG:
            return []
        offset, tilted = (", ".join(f"{number:.2f}" for number in each.mean(0).tolist()) for each in (bins, tilt))
        text = (
            f"The detector is off by {offset} bins and tilted by {tilted} degrees. "
            f"From view to view it shifts by ±{jitter:.2f} bins, and the angle errs by ±{turn:.2f} degrees."
        )
        return [Finding("geometry", size, text)]

    def _secants(self, level: Projector, image: Tensor) -> Tensor:
        """The slopes (B, views, errors, C, *bins) of the views of `image` by each of their errors."""
        pixel_deg = math.degrees(2 / max(level.image_shape))
        steps = [pixel_deg, *_pitch(level.geometry), *(pixel_deg * bool(size) for size in self.tilt_sizes.tolist())]
        slopes = image.new_zeros(len(image), self.views, len(steps), image.shape[1], *level.sinogram_shape[1:])
        for index in np.flatnonzero(steps):
            change = image.new_zeros(self.views, len(steps))
            change[:, index] = REACH * steps[index]
            ahead, behind = (level(image, self._vectors_of(level.geometry, sign * change)) for sign in (1, -1))
            slopes[:, :, index] = (ahead - behind).transpose(1, 2) / (2 * REACH * steps[index])
        return slopes

    def _vectors_of(self, geometry: Geometry, errors: Tensor) -> Tensor:
        angle, shift, tilt = (part.squeeze(-1) for part in errors.split([1, self.axes, self.tilts], -1))
        return corrected_vectors(geometry, angle, shift, tilt)


def _pitch(geometry: Geometry) -> list[float]:
    """The width of a bin along each axis of the detector."""
    steps = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)[0, :1:-1]
    return np.linalg.norm(steps, axis=-1).tolist()


def _common_errors(geometry: Geometry) -> np.ndarray:
    """An orthonormal basis ([items,] views · (angle, *shift), k) of the offset and of the object's rigid motions."""
    ndim, views = geometry.ndim, geometry._views
    steps = geometry._table().reshape(*views, ndim + 1, ndim)[..., :1:-1, :]
    alike = np.broadcast_to(np.eye(ndim), (*views, ndim, ndim))
    shifted = np.zeros_like(alike)
    shifted[..., 1:, :] = steps / np.linalg.norm(steps, axis=-1, keepdims=True)
    columns = np.concatenate([alike, shifted], -1).reshape(*views[:-1], -1, 2 * ndim)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return basis * (sizes > 1e-6)[..., None, :]
