"""Forward differences along the last axes of an array, and their transpose."""

from collections.abc import Sequence

import torch
from torch import Tensor


def gradient(image: Tensor, scales: Sequence[float]) -> Tensor:
    """The differences (axes, *image.shape), each times its scale, and zero at the far end of its axis."""
    slopes = image.new_zeros(len(scales), *image.shape)
    for axis, scale in enumerate(scales, -len(scales)):
        slopes[axis + len(scales)].narrow(axis, 0, image.shape[axis] - 1).add_(image.diff(dim=axis), alpha=scale)
    return slopes


def gradient_adjoint(flux: Tensor, scales: Sequence[float]) -> Tensor:
    image = torch.zeros_like(flux[0])
    for axis, scale in enumerate(scales, -len(scales)):
        faces = image.shape[axis] - 1
        inner = flux[axis + len(scales)].narrow(axis, 0, faces)
        image.narrow(axis, 0, faces).sub_(inner, alpha=scale)
        image.narrow(axis, 1, faces).add_(inner, alpha=scale)
    return image
