"""Adapters for ASTRA and torch-radon, with this package's scale and orientation."""

import importlib
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.tomography.arguments import Array, upload
from lddmm_torch.tomography.geometry import Geometry, _Circular
from lddmm_torch.tomography.interpolation import Interpolation
from lddmm_torch.tomography.rays import Rays
from lddmm_torch.tomography.strategy import Builder, Plan, SliceBySlice

_INSTALL_ASTRA = "pip install astra-toolbox"
_INSTALL_TORCH_RADON = "conda install -c conda-forge carterbox-torch-radon"
# A failed CUDA call of torch-radon ends the process. It holds the images of a 2D batch, and the views of a cone's
# back-projection, in the layers of a texture.
_MOST_TEXTURE_LAYERS = 2048
_MOST_TORCH_RADON_VIEWS = 4096  # in a back-projection


def _require(module: str, command: str) -> Any:
    try:
        with warnings.catch_warnings():  # torch_radon replaces the warning filters
            return importlib.import_module(module)
    except (ImportError, OSError) as error:
        reason = str(error).partition("\n")[0]
        cure = f"install it: {command}"
        if getattr(error, "name", None) in ("tkinter", "_tkinter", "turtle"):
            cure = "it needs Python's tkinter: conda install tk, or your system's python3-tk"
        raise ImportError(f"backend={module!r} cannot import {module} ({reason}); {cure}") from error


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
    """ASTRA in float32. Its CUDA kernels, whose back-projection is only close to the adjoint, serve 3D and GPU tensors.

    It works in the tensors' own memory, through DLPack. Before release 2.5 it has that only in 3D, and 2D images go
    to its CPU kernels as NumPy arrays. It gets the rays in pixel units, and each ray is then scaled to its physical
    length, because its kernels do not all accept pixels that are not square.
    """

    def __init__(self, rays: Rays, dtype: torch.dtype, device: torch.device) -> None:
        astra = self.astra = _require("astra", _INSTALL_ASTRA)
        flat = len(rays.image_shape) == 2
        self.takes_tensors = not flat or tuple(map(int, astra.__version__.split(".")[:2])) >= (2, 5)
        on_gpu = device.type == "cuda" and self.takes_tensors and astra.use_cuda()
        self.device = device if on_gpu else torch.device("cpu")
        directions = rays.directions()[1]
        stretch = np.linalg.norm(directions.T * rays.pixel_size, axis=-1).T / np.linalg.norm(directions, axis=0)
        self.stretch = upload(stretch.reshape(rays.sinogram_shape), dtype, device)
        if flat:
            kernel, beam = ("line_fanflat", "fanflat_vec") if rays.divergent else ("linear", "parallel_vec")
            kernel, self.suffix = ("cuda", "_CUDA") if on_gpu else (kernel, "")
            self.volume = astra.create_vol_geom(*rays.image_shape)
        else:
            kernel, self.suffix, beam = "cuda3d", "3D_CUDA", "cone_vec" if rays.divergent else "parallel3d_vec"
            self.volume = astra.create_vol_geom(*rays.image_shape[1:], rays.image_shape[0])
        self.views = astra.create_proj_geom(beam, *rays.detector_shape, rays.in_pixels())
        self.identifier = astra.create_projector(kernel, self.views, self.volume)
        self.data, projectors = (astra.data2d, astra.projector) if flat else (astra.data3d, astra.projector3d)
        weakref.finalize(self, projectors.delete, self.identifier)

    def _each(self, algorithm: str, volume_key: str, stack: Tensor) -> Tensor:
        given = stack.detach().to(self.device, torch.float32).contiguous()
        forward = algorithm == "FP"
        result = given.new_zeros(len(given), *self.astra.geom_size(self.views if forward else self.volume))
        if given.is_cuda:
            torch.cuda.synchronize(self.device)  # ASTRA has streams of its own
            self.astra.set_gpu_index(self.device.index)
        images, sinograms = (given, result) if forward else (result, given)
        for image, sinogram in zip(images, sinograms, strict=True):
            with ExitStack() as cleanup:
                config = self.astra.astra_dict(algorithm + self.suffix) | {"ProjectorId": self.identifier}
                config[volume_key] = self._link("-vol", self.volume, image, cleanup)
                config["ProjectionDataId"] = self._link("-sino", self.views, sinogram, cleanup)
                job = self.astra.algorithm.create(config)
                cleanup.callback(self.astra.algorithm.delete, job)
                self.astra.algorithm.run(job)
        if given.is_cuda:
            torch.cuda.synchronize(self.device)
        return result.to(stack)

    def _link(self, kind: str, geometry: Any, tensor: Tensor, cleanup: ExitStack) -> int:
        identifier = self.data.link(kind, geometry, tensor if self.takes_tensors else tensor.numpy())
        cleanup.callback(self.data.delete, identifier)
        return identifier

    def _swap(self, sinograms: Tensor) -> Tensor:
        """ASTRA's 3D sinograms are (detector rows, views, detector columns)."""
        return sinograms.transpose(1, 2).contiguous() if sinograms.ndim == 4 else sinograms

    def forward(self, images: Tensor) -> Tensor:
        return self._swap(self._each("FP", "VolumeDataId", images)) * self.stretch

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._each("BP", "ReconstructionDataId", self._swap(sinograms * self.stretch))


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
        angles = upload(np.deg2rad(geometry.angles_deg), torch.float32, self.device)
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
            parts = stack.to(self.device, torch.float32).contiguous().split(_MOST_TEXTURE_LAYERS)
            results = [function(part) for part in parts]
            return (results[0] if len(results) == 1 else torch.cat(results)).to(stack) * self.pixel
        except RuntimeError as error:
            if self.device.type == "cuda":
                raise
            raise ValueError("torch-radon needs a CUDA device and finds none; use backend='torch'") from error

    def forward(self, images: Tensor) -> Tensor:
        for crop in self.image_crops:
            images = crop.adjoint(images)
        sinograms = self._call(self.radon.forward, images.flip(-2) if self.mirrored else images)
        for crop in self.detector_crops:
            sinograms = crop.forward(sinograms)
        return sinograms.contiguous()

    def adjoint(self, sinograms: Tensor) -> Tensor:
        if sinograms.shape[1] > (most := _MOST_TEXTURE_LAYERS if sinograms.ndim == 4 else _MOST_TORCH_RADON_VIEWS):
            raise ValueError(
                f"torch-radon back-projects at most {most} views, not {sinograms.shape[1]}; "
                "use fewer, or backend='torch' or 'astra'"
            )
        for crop in self.detector_crops:
            sinograms = crop.adjoint(sinograms)
        images = self._call(self.radon.backward, sinograms)
        images = images.flip(-2) if self.mirrored else images
        for crop in self.image_crops:
            images = crop.forward(images)
        return images.contiguous()


def _crops(
    shape: tuple[int, ...], shifts: Array, dtype: torch.dtype, device: torch.device
) -> tuple[list[Interpolation], list[int]]:
    """What reads an array that is `shifts` cells off center from a larger centered one, and that one's shape.

    It is exact for half and whole cells.
    """
    crops, larger = [], list(shape)
    for axis in range(-len(shape), 0):
        if shifts[axis]:
            margin = round(2 * abs(shifts[axis])) + 2
            larger[axis] += margin
            positions = np.arange(shape[axis]) + margin / 2 + shifts[axis]
            crops.append(Interpolation(positions, larger[axis], axis, dtype, device))
    return crops, larger
