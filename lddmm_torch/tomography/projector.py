"""The forward operators K: line integrals, and the identity."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lddmm_torch.tensors import to_tensor
from lddmm_torch.tomography.arguments import as_lengths, as_point, as_shape
from lddmm_torch.tomography.backends import astra_builder, suits_torch_radon, torch_radon_builder
from lddmm_torch.tomography.derivatives import product_along
from lddmm_torch.tomography.geometry import Geometry, VectorBeam
from lddmm_torch.tomography.kernel import Kernel
from lddmm_torch.tomography.linear import LinearMap
from lddmm_torch.tomography.physics import AsPhysics
from lddmm_torch.tomography.rays import Rays
from lddmm_torch.tomography.shapes import check_image_shape, check_items, check_sinogram_shape
from lddmm_torch.tomography.strategy import Builder, ItemByItem, choose_plan

_LIBRARIES = {"astra": astra_builder, "torch_radon": torch_radon_builder}
_BACKENDS = ("torch", *_LIBRARIES)


class Projector(AsPhysics):
    """Line integrals of an image along the rays of a geometry, in the unit of `pixel_size`.

    It is linear, differentiable to any order in both modes, and follows the dtype and device of its input.
    A call can take `vectors` in place of the geometry's, and is then differentiable in those too.
    It has no parameters or buffers: what it precomputes is rebuilt after `.to()`, pickling or copying.

    Args:
        geometry: a `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorBeam`. If each batch item has its own views,
            they pair with the first axis of the input.
        image_shape: (rows, columns) or (slices, rows, columns).
        pixel_size: a number, or one for each image axis.
        backend: "torch" (Joseph's method, with an exact adjoint), "astra" or "torch_radon".
        isocenter: where the geometry's origin, the center of rotation, lies from the image's center: along the array
            axes, in the unit of `pixel_size`. By default the two coincide.

    >>> from lddmm_torch.tomography import ParallelBeam
    >>> Projector(ParallelBeam([0, 90], 2), image_shape=(2, 2))(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
    tensor([[4., 6.],
            [7., 3.]])
    """

    geometry: Geometry
    image_shape: tuple[int, ...]
    pixel_size: tuple[float, ...]
    backend: str
    isocenter: tuple[float, ...]
    sinogram_shape: tuple[int, ...]
    batch_size: int | None
    _map: LinearMap

    def __init__(
        self,
        geometry: Geometry,
        image_shape: Sequence[int],
        pixel_size: float | Sequence[float] = 1.0,
        backend: str = "torch",
        isocenter: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise ValueError(f"geometry must be a ParallelBeam, FanBeam, ConeBeam or VectorBeam, not {geometry!r:.60}")
        if backend not in _BACKENDS:
            raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")
        shape = as_shape(image_shape, "image_shape", (2, 3))
        if len(shape) != geometry.ndim:
            raise ValueError(
                f"image_shape {shape} does not suit a {geometry.ndim}D {type(geometry).__name__}: "
                "a 2D image needs a number of bins as detector_shape, a 3D one needs (rows, columns)"
            )
        sizes, center = as_lengths(pixel_size, "pixel_size", len(shape)), as_point(isocenter, "isocenter", len(shape))
        _check_source(geometry, [pixels * size for pixels, size in zip(shape, sizes, strict=True)], center)
        # Plain attributes all, so `nn.Module.__setattr__` has nothing to register and would only cost time.
        vars(self).update(
            geometry=geometry,
            image_shape=shape,
            pixel_size=sizes,
            backend=backend,
            isocenter=center,
            sinogram_shape=geometry.sinogram_shape,
            batch_size=geometry.batch_size,
        )
        vars(self).update(_map=self._linear_map())

    def forward(self, image: Tensor, vectors: Tensor | None = None) -> Tensor:
        """(..., *image_shape) to (..., *sinogram_shape).

        `vectors`, ([items,] views, 6 or 12) as in a `VectorBeam`, place the views for this call alone.
        `corrected_vectors` makes them from corrections of each view's angle and of the detector's shift and tilt.
        """
        return self._product(image, vectors, False)

    def adjoint(self, sinogram: Tensor, vectors: Tensor | None = None) -> Tensor:
        """The transpose, or back-projection: (..., *sinogram_shape) to (..., *image_shape)."""
        return self._product(sinogram, vectors, True)

    def select(self, item: int) -> "Projector":
        """The projector of one batch item; this one if all items share their views."""
        if self.batch_size is None:
            return self
        return self._with(geometry=self.geometry._select(item))

    def coarsen(self, image_shape: Sequence[int]) -> "Projector":
        """The same scan of the same box on another grid, with about one bin for each pixel and never more than now.

        The detector keeps its extent, so the new projector's data is the area average of this one's.
        """
        shape = as_shape(image_shape, "image_shape", (len(self.image_shape),))
        pixel_size = [size * old / new for size, old, new in zip(self.pixel_size, self.image_shape, shape, strict=True)]
        # Halving an odd side leaves pixels that are not quite square.
        unsuited = self.backend == "torch_radon" and not suits_torch_radon(self.geometry, pixel_size)
        backend = "torch" if unsuited else self.backend
        return Projector(self.geometry._binned(pixel_size), shape, pixel_size, backend, self.isocenter)

    def _with(self, **changes: Any) -> "Projector":
        """This projector with some of its constructor's arguments replaced."""
        names = "geometry", "image_shape", "pixel_size", "backend", "isocenter"
        return Projector(**{name: getattr(self, name) for name in names} | changes)

    def _with_vectors(self, vectors: Tensor) -> "Projector":
        """The projector whose geometry has these vectors, as constants."""
        beam = "cone" if self.geometry._divergent else "parallel"
        return self._with(geometry=VectorBeam(vectors.detach(), self.geometry.detector_shape, beam))

    def _take_views(self, views: Any) -> "Projector":
        """The projector of some views, given as a slice, indices or a mask."""
        return self._with(geometry=self.geometry._take_views(views))

    def _padded(self, before: Sequence[int], after: Sequence[int]) -> "Projector":
        """The same rays through a box with so many more pixels at the ends of each axis. Negative counts crop it."""
        shift = np.subtract(before, after) / 2 * self.pixel_size
        return self._with(image_shape=np.add(before, after) + self.image_shape, isocenter=self.isocenter + shift)

    def extra_repr(self) -> str:
        return (
            f"{type(self.geometry).__name__}, image_shape={self.image_shape}, sinogram_shape={self.sinogram_shape}, "
            f"pixel_size={self.pixel_size}, backend={self.backend!r}"
            + (f", isocenter={self.isocenter}" if any(self.isocenter) else "")
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_map"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).update(_map=self._linear_map())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Projector":
        self._map.plans.clear()  # so that nothing stays behind on the old device
        return super()._apply(fn, recurse)

    def _rays(self) -> Rays:
        return Rays.of(self.geometry, self.image_shape, self.pixel_size, self.isocenter)

    def _linear_map(self, reused: bool = True) -> LinearMap:
        rays = self._rays()
        build: Builder
        if self.backend == "torch":
            build = partial(choose_plan, rays, reused=reused)
        elif self.batch_size is None:
            build = _LIBRARIES[self.backend](self.geometry, rays, self.isocenter)
        else:
            items = ((self.geometry._select(item), rays.select(item)) for item in range(self.batch_size))
            build = partial(_item_by_item, [_LIBRARIES[self.backend](*item, self.isocenter) for item in items])
        return LinearMap(build, self.image_shape, self.sinogram_shape, self.batch_size is not None)

    def _product(self, array: Any, vectors: Tensor | None, adjoint: bool) -> Tensor:
        array = to_tensor(array)
        if not array.is_floating_point():
            if array.is_complex():
                raise ValueError("a projector takes real values; project the real and imaginary parts one by one")
            array = array.float()
        if adjoint:
            check_sinogram_shape(array.shape, self.sinogram_shape)
        else:
            check_image_shape(array.shape, self.image_shape)
        if vectors is None:
            check_items(array.shape, len(self.image_shape), self.batch_size)
            return self._map(array, adjoint)
        # The host reads the vectors, which no compiled graph can hold.
        product = torch.compiler.disable(product_along) if torch.compiler.is_compiling() else product_along
        return product(self, array, vectors, adjoint)


def _item_by_item(builders: list[Builder], dtype: torch.dtype, device: torch.device) -> ItemByItem:
    return ItemByItem([build(dtype, device) for build in builders])


def kernel_of(operator: object, dtype: torch.dtype) -> Kernel | None:
    """The compiled kernel that does all of `operator`'s work on the CPU, if there is one."""
    if type(operator) is not Projector or operator.backend != "torch" or operator.batch_size is not None:
        return None
    if operator._forward_hooks or operator._forward_pre_hooks:
        return None
    plan = operator._map.plan(dtype, torch.device("cpu"))
    return plan if isinstance(plan, Kernel) else None


def _check_source(geometry: Geometry, box: list[float], isocenter: tuple[float, ...]) -> None:
    reach = math.hypot(*box) / 2 + math.hypot(*isocenter)
    if not geometry._divergent or getattr(geometry, "source_distance", 0.0) > reach:
        return
    sources = geometry._table()[..., geometry.ndim - 1 :: -1] * (1 if geometry.ndim == 3 else (-1, 1)) + isocenter
    if (2 * np.abs(sources) < box).all(-1).any():
        raise ValueError(
            f"the source lies inside the image, which measures {' × '.join(f'{side:g}' for side in box)}; "
            "give the source's distance and pixel_size in the same unit"
        )


class Identity(nn.Module):
    """K = I: the data is an image, and reconstruction is ordinary registration.

    `reconstruct` needs `image_shape` to tell a batch from a volume, and `pixel_size` for anisotropic voxels.
    """

    def __init__(self, image_shape: Sequence[int] | None = None, pixel_size: float | Sequence[float] = 1.0) -> None:
        super().__init__()
        self.image_shape = None if image_shape is None else as_shape(image_shape, "image_shape", (2, 3))
        self.pixel_size = pixel_size

    def forward(self, image: Tensor) -> Tensor:
        return image

    def adjoint(self, data: Tensor) -> Tensor:
        return data

    def coarsen(self, image_shape: Sequence[int]) -> "Identity":
        return self
