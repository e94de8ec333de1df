"""Joseph's method by the Triton kernel."""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.kernels.choice import trial_values, uses_triton
from lddmm_torch.tomography.arguments import upload
from lddmm_torch.tomography.geometry import ConeBeam, FanBeam
from lddmm_torch.tomography.plain import Sampled
from lddmm_torch.tomography.rays import AXIS_BIAS, Rays


class TritonPlan:
    """Matrix-free and without work space. It holds a few numbers for each view, and a product is one launch."""

    def __init__(self, rays: Rays, device: torch.device) -> None:
        from lddmm_torch.kernels.gpu import project

        self.rays, self.project, ndim = rays, project, len(rays.image_shape)
        frames = np.concatenate([rays.source[:, None], rays.corner[:, None], rays.steps], 1)
        # Single precision could neither settle a ray's axis at 45°, nor hold a distant source.
        self.frames = upload(frames.reshape(rays.items, rays.views, ndim + 1, ndim), torch.float64, device).contiguous()
        self.axes = upload(np.array([rays.pixel_size, AXIS_BIAS[-ndim:]]), torch.float64, device)

    @staticmethod
    def handles(ndim: int, dtype: torch.dtype, device: torch.device) -> bool:
        return uses_triton(_trial, dtype, device, ndim)

    def forward(self, images: Tensor) -> Tensor:
        sinograms = images.new_empty((len(images), *self.rays.sinogram_shape))
        self.project(images, sinograms, self.frames, self.axes, self.rays.divergent, False)
        return sinograms

    def adjoint(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros((len(sinograms), *self.rays.image_shape))
        self.project(images, sinograms, self.frames, self.axes, self.rays.divergent, True)
        return images


def _trial(like: Tensor, ndim: int) -> list[tuple[Tensor, Tensor]]:
    angles, shape = (10, 45, 110), (4, 5, 6)[-ndim:]
    rays = Rays.of(FanBeam(angles, 47, 9, 30) if ndim == 2 else ConeBeam(angles, (7, 9), 9, 4), shape, (1.0,) * ndim)
    images, sinograms = trial_values(like, (2, *shape), (2, *rays.sinogram_shape))
    ours, plain = TritonPlan(rays, like.device), Sampled(rays, like.dtype, like.device)
    return [(ours.forward(images), plain.forward(images)), (ours.adjoint(sinograms), plain.adjoint(sinograms))]
