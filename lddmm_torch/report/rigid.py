"""The rigid motion that is nearest to a displacement."""

import math

import torch
from torch import Tensor


def best_rotation(offsets: Tensor, displacement: Tensor) -> Tensor:
    """The R (d, d) with the least Σ ‖R x - (x + u - mean u)‖², for x (N, d) about their mean (Kabsch, 1976)."""
    left, _, right = torch.linalg.svd((offsets + displacement).double().T @ offsets.double())
    left[:, -1] *= torch.linalg.det(left @ right).sign()
    return (left @ right).to(offsets.dtype)


def turn_deg(rotation: Tensor) -> Tensor:
    """(1,) in 2D: the angle, positive from rows towards columns. (3,) in 3D: the axis times the angle, likewise."""
    skew = (rotation - rotation.T) / 2
    sines = skew[1, :1] if len(rotation) == 2 else skew[[2, 0, 1], [1, 2, 0]]
    angle = torch.atan2(sines.norm(), (rotation.trace() - len(rotation) + 2) / 2)
    return sines / torch.sinc(angle / math.pi) * (180 / math.pi)
