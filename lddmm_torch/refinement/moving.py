"""The views of a moving object, as a linear map of images that stay in the template's coordinates."""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from lddmm_torch.deformation import Deformation
from lddmm_torch.refinement.sizing import enlarged
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

STORED_VOXELS = 2**22  # of all frames together; a longer series keeps its maps on a coarser grid
COARSENING = 4


class Deformations(Protocol):
    def __getitem__(self, frame: int, /) -> Deformation: ...


def sampling_grid(deformation: Deformation, shape: Sequence[int]) -> Tensor:
    """Where the cells of a grid of `shape` come from, as `grid_sample` takes it but with the components first."""
    return _identity(shape, deformation.velocity) + _displacement(deformation, shape)


def carry(images: Tensor, grid: Tensor) -> Tensor:
    """Move images (B, *shape) by a `sampling_grid`."""
    return functional.grid_sample(images[None], grid.movedim(0, -1)[None], "bilinear", "zeros", False)[0]


class MovingViews:
    """Each frame's projector after its deformation, from images (B, segments, *shape) to data (B, 1, views, ...).

    Frame k sees the image of segment `owners[k]`, unmoved if there are no deformations. Only one frame's volumes exist
    at a time.
    """

    def __init__(
        self, deformations: Deformations | None, projectors: Sequence[Projector], owners: Sequence[int]
    ) -> None:
        self.projectors, self.owners, self.shape = projectors, owners, projectors[0].image_shape
        self.whole = len(projectors) * math.prod(self.shape) <= STORED_VOXELS
        self.maps: list[Tensor] = []
        if deformations is not None:
            stored = self.shape if self.whole else [math.ceil(size / COARSENING) for size in self.shape]
            find = sampling_grid if self.whole else _displacement
            self.maps = [find(deformations[frame], stored) for frame in range(len(projectors))]
            self.identity = _identity(self.shape, self.maps[0])

    def forward(self, images: Tensor) -> Tensor:
        views = []
        for frame, (projector, owner) in enumerate(zip(self.projectors, self.owners, strict=True)):
            views.append(projector(carry(images[:, owner], self._grid(frame)) if self.maps else images[:, owner]))
        return torch.cat(views, 1)[:, None]

    def backward(self, data: Tensor, images: Tensor) -> Tensor:
        pulled = torch.zeros_like(images)
        parts = data[:, 0].split([projector.sinogram_shape[0] for projector in self.projectors], 1)
        for frame, (projector, owner, part) in enumerate(zip(self.projectors, self.owners, parts, strict=True)):
            spread = projector.adjoint(part)
            pulled[:, owner] += _carry_transposed(spread, self._grid(frame)) if self.maps else spread
        return pulled

    def _grid(self, frame: int) -> Tensor:
        return self.maps[frame] if self.whole else enlarged(self.maps[frame], self.shape).add_(self.identity)


def _carry_transposed(images: Tensor, grid: Tensor) -> Tensor:
    """The backward pass of `carry`, called directly: autograd would repeat the forward one, or keep every grid."""
    aten = torch.ops.aten
    scatter = aten.grid_sampler_2d_backward if len(grid) == 2 else aten.grid_sampler_3d_backward
    bilinear, zeros = 0, 0
    return scatter(images[None], images[None], grid.movedim(0, -1)[None], bilinear, zeros, False, [True, False])[0][0]


def _displacement(deformation: Deformation, shape: Sequence[int]) -> Tensor:
    pixels = resize(deformation.displacement(), shape)
    return torch.stack([part * (2 / size) for part, size in zip(pixels, deformation.grid.shape, strict=True)][::-1])


def _identity(shape: Sequence[int], like: Tensor) -> Tensor:
    axes = [(2 * torch.arange(size, dtype=like.dtype, device=like.device) + 1) / size - 1 for size in shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij")[::-1])
