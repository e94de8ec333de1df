"""Adapters for ASTRA and torch-radon, with this package's scale and orientation."""

import importlib
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.separable import apply_per_axis
from lddmm_torch.tomography.arguments import Array
from lddmm_torch.tomography.geometry import Geometry, _Circular
from lddmm_torch.tomography.rays import Rays
from lddmm_torch.tomography.strategy import Plan, SliceBySlice

Builder = Callable[[torch.dtype, torch.device], Plan]

_INSTALL_ASTRA = "pip install astra-toolbox"
_INSTALL_TORCH_RADON = "conda install -c conda-forge carterbox-torch-radon"


def _require(module: str, command: str) -> Any:
    try:
        with warnings.catch_warnings():  # torch_radon replaces the warning filters
            return importlib.import_module(module)
    except (ImportError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise ImportError(f"backend={module!r} cannot import {module} ({reason}); install it: {command}") from error


def _slice_by_slice(build: Builder, rays: Rays, dtype: torch.dtype, device: torch.device) -> Plan:
    return SliceBySlice(build(dtype, device), rays, dtype, device)


def astra_builder(geometry: Geometry, rays: Rays, isocenter: tuple[float, ...]) -> Builder:
    astra = _require("astra", _INSTALL_ASTRA)
    if rays.slice_heights() is not None:
        return partial(_slice_by_slice, partial(_Astra, rays.from_above()), rays)
    if geometry.ndim == 3 and not astra.use_cuda():
        raise ValueError("ASTRA needs a CUDA device for this 3D geometry and finds none; use backend='torch'")
    return partial(_Astra, rays)


class _Astra:
    """ASTRA in float32 through host memory: its CPU kernels in 2D, its CUDA kernels in 3D.

    It gets the rays in pixel units, and each ray is then scaled to its physical length, because ASTRA's
    kernels do not all accept pixels that are not square.
    """

    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        self.astra = _require("astra", _INSTALL_ASTRA)
        self.image_shape, self.sinogram_shape = rays.image_shape, rays.sinogram_shape
        directions = rays.directions()[1]
        stretch = np.linalg.norm(directions.T * rays.pixel_size, axis=-1).T / np.linalg.norm(directions, axis=0)
        self.stretch = torch.as_tensor(stretch.reshape(self.sinogram_shape), dtype=dtype, device=device)
        vectors = rays.in_pixels()
        if len(self.image_shape) == 2:
            kernel, beam = ("line_fanflat", "fanflat_vec") if rays.divergent else ("linear", "parallel_vec")
            volume = self.astra.create_vol_geom(*self.image_shape)
        else:
            kernel, beam = "cuda3d", "cone_vec" if rays.divergent else "parallel3d_vec"
            volume = self.astra.create_vol_geom(*self.image_shape[1:], self.image_shape[0])
        views = self.astra.create_proj_geom(beam, *rays.detector_shape, vectors)
        identifier = self.astra.create_projector(kernel, views, volume)
        self.operator = self.astra.OpTomo(identifier)
        registry = self.astra.projector if len(self.image_shape) == 2 else self.astra.projector3d
        weakref.finalize(self, registry.delete, identifier)

    def _each(self, function: Callable[[Any], Any], stack: Tensor) -> Tensor:
        arrays = stack.to("cpu", torch.float32).contiguous().numpy()
        return torch.from_numpy(np.stack([function(array) for array in arrays])).to(stack)

    def _swap(self, sinograms: Tensor) -> Tensor:
        """ASTRA's 3D sinograms are (detector rows, views, detector columns)."""
        return sinograms.transpose(1, 2).contiguous() if sinograms.ndim == 4 else sinograms

    def forward(self, images: Tensor) -> Tensor:
        return self._swap(self._each(self.operator.FP, images)) * self.stretch

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._each(self.operator.BP, self._swap(sinograms * self.stretch))


def suits_torch_radon(geometry: Geometry, pixel_size: Sequence[float]) -> bool:
    """Whether the pixels are equally long along all axes that the rays cross."""
    crossed = pixel_size if geometry._divergent else pixel_size[-2:]
    return max(crossed) <= min(crossed) * (1 + 1e-6)


def torch_radon_builder(geometry: Geometry, rays: Rays, isocenter: tuple[float, ...]) -> Builder:
    if not hasattr(_require("torch_radon", _INSTALL_TORCH_RADON), "ConeBeam"):
        raise ImportError(f"this torch_radon is the 2020 release; install release 3: {_INSTALL_TORCH_RADON}")
    if not isinstance(geometry, _Circular):
        raise ValueError("torch-radon has no per-view vectors; use backend='torch' or 'astra' for a VectorBeam")
    sliced, pixel_size = geometry.ndim == 3 and not geometry._divergent, rays.pixel_size
    if not suits_torch_radon(geometry, pixel_size):
        raise ValueError(f"torch-radon needs equal pixel sizes, not {pixel_size}; use backend='torch' or 'astra'")
    build = partial(_TorchRadon, geometry, rays.image_shape[sliced:], pixel_size[-1], isocenter[sliced:])
    return partial(_slice_by_slice, build, rays) if sliced else build


class _TorchRadon:
    """torch-radon 3 in float32 on CUDA. Its back-projection is only close to the adjoint.

    It gets all lengths in pixels, because its back-projection is wrong for other voxel sizes. Its detector is
    always centered, so one with an offset is interpolated from a larger one. An image off the isocenter is
    interpolated into a larger one in the same way.
    """

    def __init__(
        self,
        geometry: _Circular,
        shape: tuple[int, ...],
        pixel: float,
        isocenter: tuple[float, ...],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        library = _require("torch_radon", _INSTALL_TORCH_RADON)
        self.pixel, self.mirrored = pixel, len(shape) == 3  # its cone beam has y the other way
        self.device = torch.device("cuda") if device.type != "cuda" and torch.cuda.is_available() else device
        axes = slice(1 - len(shape), None)
        spacing, offset = np.atleast_1d(geometry.detector_spacing)[axes], np.atleast_1d(geometry.detector_offset)[axes]
        bins = geometry.detector_shape[axes]
        self.detector_crops, counts = _crops(bins, offset / spacing, dtype, device)
        self.image_crops, sides = _crops(shape, np.divide(isocenter, -pixel), dtype, device)
        volume = library.Volume3D() if self.mirrored else library.Volume2D()
        volume.set_size(*sides)
        # A tensor, because it reads a tuple of three angles as (start, stop, count).
        angles = torch.as_tensor(np.deg2rad(geometry.angles_deg), dtype=torch.float32, device=self.device)
        source, detector = (distance / pixel for distance in geometry._distances)
        steps = (spacing / pixel).tolist()
        if self.mirrored:
            self.radon = library.ConeBeam(counts[1], angles, source, detector, counts[0], *steps[::-1], volume=volume)
        elif geometry._divergent:
            self.radon = library.FanBeam(counts[0], angles, source, detector, steps[0], volume=volume)
        else:
            self.radon = library.ParallelBeam(counts[0], angles, steps[0], volume=volume)

    def _call(self, function: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
        try:
            return function(stack.to(self.device, torch.float32).contiguous()).to(stack) * self.pixel
        except RuntimeError as error:
            if self.device.type == "cuda":
                raise
            raise ValueError("torch-radon needs a CUDA device and finds none; use backend='torch'") from error

    def forward(self, images: Tensor) -> Tensor:
        images = apply_per_axis(_transposed(self.image_crops), images)
        sinograms = self._call(self.radon.forward, images.flip(-2) if self.mirrored else images)
        return apply_per_axis(self.detector_crops, sinograms).contiguous()

    def adjoint(self, sinograms: Tensor) -> Tensor:
        images = self._call(self.radon.backward, apply_per_axis(_transposed(self.detector_crops), sinograms))
        return apply_per_axis(self.image_crops, images.flip(-2) if self.mirrored else images).contiguous()


def _transposed(crops: list[Tensor | None]) -> list[Tensor | None]:
    return [None if crop is None else crop.T for crop in crops]


def _crops(
    shape: tuple[int, ...], shifts: Array, dtype: torch.dtype, device: torch.device
) -> tuple[list[Tensor | None], list[int]]:
    """A crop for each axis, and the shape of the centered array that they read."""
    crops = [_crop(count, shift, dtype, device) for count, shift in zip(shape, shifts, strict=True)]
    return crops, [count if crop is None else crop.shape[1] for count, crop in zip(shape, crops, strict=True)]


def _crop(bins: int, shift: float, dtype: torch.dtype, device: torch.device) -> Tensor | None:
    """Linear interpolation from a centered axis to one that is `shift` bins off. Exact for half and whole bins."""
    if shift == 0:
        return None
    larger = bins + round(2 * abs(shift)) + 2
    positions = np.arange(bins) + (larger - bins) / 2 + shift
    return torch.as_tensor(
        np.maximum(0, 1 - np.abs(positions[:, None] - np.arange(larger))), dtype=dtype, device=device
    )
