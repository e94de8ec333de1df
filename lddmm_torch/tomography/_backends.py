"""Adapters for ASTRA and torch-radon, with this package's scale and orientation."""

import importlib
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tomography._rays import Rays
from lddmm_torch.tomography._strategy import Plan, SliceBySlice
from lddmm_torch.tomography.geometry import Geometry, VectorBeam, _Circular

Builder = Callable[[torch.dtype, torch.device], Plan]

_INSTALL_ASTRA = "pip install astra-toolbox"
_INSTALL_TORCH_RADON = "conda install -c conda-forge carterbox-torch-radon"


def _require(module: str, command: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise ImportError(f"backend={module!r} cannot import {module} ({reason}); install it: {command}") from error


def _slice_by_slice(build: Builder, rays: Rays, dtype: torch.dtype, device: torch.device) -> Plan:
    return SliceBySlice(build(dtype, device), rays, dtype, device)


def astra_builder(geometry: Geometry, image_shape: tuple[int, ...], pixel_size: tuple[float, ...]) -> Builder:
    astra = _require("astra", _INSTALL_ASTRA)
    rays = Rays.of(geometry, image_shape, pixel_size)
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


def torch_radon_builder(geometry: Geometry, image_shape: tuple[int, ...], pixel_size: tuple[float, ...]) -> Builder:
    raise ImportError(_INSTALL_TORCH_RADON)
