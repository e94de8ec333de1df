"""The scan's geometry as unknowns: each view's angle and shift, and the detector's offset and tilt."""

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective.misfit import Misfit
from lddmm_torch.objective.terms import Term
from lddmm_torch.physics.corrections import Finding
from lddmm_torch.separable import resize
from lddmm_torch.tensors import from_host
from lddmm_torch.tomography import Projector, corrected_vectors
from lddmm_torch.tomography.derivatives import view_derivatives
from lddmm_torch.tomography.geometry import Geometry

# The errors to expect: of an angle and a tilt in degrees, and of a shift and the offset in widths of the detector.
ANGLE, TILT, SHIFT, OFFSET = 1.0, 1.0, 0.01, 0.02
# A panel's slant about its vertical axis changes a view so little that errors of the template would pass for it.
# Its nod about the horizontal axis is not refined at all: an object that tapers gives the same views.
SLANT = 0.1
# A tilted panel makes the projector three times as slow, so a tilt below this stays in the linear term until the end.
SMALL_TILT_DEG = 0.5
LEAST_BINS, LEAST_DEG = 0.25, 0.25  # smaller errors are not reported


class GeometryErrors(Term):
    """The projections change linearly with the errors, about the values at which the projector was last rebuilt.

    A view's errors are (angle, *shift, *tilt). The block holds each view's angle and shift, then the offset and the
    tilt, which all views share. No data can tell a rigid motion of the object from that of all views. If the
    `object_moves`, that motion is the object's alone.
    """

    name = "geometry"

    def __init__(self, nominal: Projector, object_moves: bool, like: Tensor) -> None:
        geometry = nominal.geometry
        self.nominal, self.views, self.axes = nominal, geometry.sinogram_shape[0], geometry.ndim - 1
        self.tilts = 3 if self.axes == 2 else 1
        self.shape = (self.views * (1 + self.axes) + self.axes + self.tilts,)
        steps = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)[0, :1:-1]
        self.pitch = np.linalg.norm(steps, axis=-1).tolist()
        self.width = max(step * count for step, count in zip(self.pitch, geometry.detector_shape, strict=True))
        self.common = from_host(_common_errors(geometry), like) if object_moves else None
        rows = geometry._table()[..., -geometry.ndim :]
        upright = self.axes == 2 and np.allclose(rows, rows[..., :1, :], atol=1e-3 * self.pitch[0])
        # An offset along rows that all run the same way is a motion of the object too.
        self.offsets = from_host([0, OFFSET] if object_moves and upright else [OFFSET] * self.axes, like)
        self.tilt_sizes = from_host([TILT, SLANT, 0] if self.axes == 2 else [TILT], like)
        self.built_at: Tensor | float = 0.0
        self.slopes: Tensor | None = None  # (B, views, errors, C, *bins)

    def errors(self, values: Tensor) -> Tensor:
        """(B, views, errors), in degrees and the geometry's unit of length."""
        own, offset, tilt = values.split([self.views * (1 + self.axes), self.axes, self.tilts], 1)
        if self.common is not None:
            own = own - (own[:, None] @ self.common @ self.common.mT)[:, 0]
        angle, shift = own.unflatten(1, (self.views, -1)).split([1, self.axes], 2)
        shift = self.width * (SHIFT * shift + self.offsets * offset[:, None])
        return torch.cat([ANGLE * angle, shift, self.tilt_sizes * tilt[:, None].expand(-1, self.views, -1)], 2)

    def on_level(self, template: Tensor, misfit: Misfit) -> "GeometryErrors":
        term = copy.copy(self)
        term.slopes = None if self.slopes is None else resize(self.slopes, misfit.data.shape[3:])
        return term

    def change_prediction(self, prediction: Tensor, values: Tensor) -> Tensor:
        if self.slopes is None:
            return prediction + 0 * values.sum()
        change = (self.errors(values) - self.built_at)[:, :, None] @ self.slopes.flatten(3)
        return prediction + change.view(len(values), self.views, -1, *prediction.shape[3:]).transpose(1, 2)

    def vectors(self, errors: Tensor) -> Tensor:
        """The vectors (B, views, ...) of the geometry with these errors."""
        return self._vectors_of(self.nominal.geometry, errors)

    def projector(self, errors: Tensor) -> Projector:
        vectors = self.vectors(errors)
        return self.nominal._with_vectors(vectors[0] if len(vectors) == 1 else vectors)

    def rebuilt(self, values: Tensor, image: Tensor) -> tuple["GeometryErrors", Projector]:
        """The term about `values` for one level's `image` (B, C, *shape), and the whole projector to go with it."""
        errors = self.errors(values)
        tilt = errors[..., -self.tilts :]
        tilt *= tilt.abs().amax() > SMALL_TILT_DEG
        whole, shape = self.projector(errors), tuple(image.shape[2:])
        level = whole if shape == whole.image_shape else whole.coarsen(shape)
        unchanged = torch.zeros_like(errors if level.batch_size else errors[0])
        slopes = view_derivatives(level, image, partial(self._vectors_of, level.geometry), unchanged)
        term = copy.copy(self)
        term.built_at, term.slopes = errors, slopes.transpose(2, 3).movedim(0, 2).contiguous()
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

    def _vectors_of(self, geometry: Geometry, errors: Tensor) -> Tensor:
        angle, shift, tilt = (part.squeeze(-1) for part in errors.split([1, self.axes, self.tilts], -1))
        return corrected_vectors(geometry, angle, shift, tilt)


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
