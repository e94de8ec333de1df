"""K: a `Projector`, or any differentiable function of one image."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.optim.linear import Linear, linearize
from lddmm_torch.tomography import Identity, Projector
from lddmm_torch.tomography.physics import PhysicsOperator

Operator = Callable[[Tensor], Tensor]


def measure(operator: Operator, images: Tensor, ndim: int, adjoint: bool = False) -> Tensor:
    """Apply `operator`, or its adjoint, to the last `ndim` axes. A user's operator gets one array at a time."""
    function = operator.adjoint if adjoint else operator  # type: ignore[attr-defined]
    if isinstance(operator, Projector | Identity | PhysicsOperator):
        return function(images)
    each = [function(image) for image in images.flatten(0, -ndim - 1)]
    return torch.stack(each).unflatten(0, images.shape[:-ndim])


def linearize_operator(operator: Operator, image: Tensor) -> tuple[Tensor, Linear]:
    """K f for images (B, C, *shape), and its Jacobian."""
    forward = partial(measure, operator, ndim=image.ndim - 2)
    if not hasattr(operator, "adjoint"):
        return linearize(forward, image)
    views = forward(image)
    return views, Linear(forward, partial(measure, operator, ndim=views.ndim - 2, adjoint=True))


def bin_sides(projector: Projector) -> np.ndarray:
    """A bin's least length along each axis of the detector, at the isocenter and in image lengths."""
    geometry = projector.geometry
    frames = geometry._table().reshape(-1, geometry.ndim + 1, geometry.ndim)
    sides = np.linalg.norm(frames[:, :1:-1], axis=-1)
    if geometry._divergent:
        shrink = np.linalg.norm(frames[:, 0], axis=-1) / np.linalg.norm(frames[:, 1] - frames[:, 0], axis=-1)
        sides *= shrink[:, None]
    return sides.min(0) / np.multiply(projector.image_shape, projector.pixel_size).max()
