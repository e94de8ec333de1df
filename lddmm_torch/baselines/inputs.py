"""The checks and the handling of batches that all baselines share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import ArrayLike, at_least_single, broadcast, to_tensor
from lddmm_torch.tomography import Projector


def checked(array: ArrayLike, name: str, shape: tuple[int, ...], like: Tensor | None = None) -> Tensor:
    """Return a finite floating-point tensor that ends in `shape`, with the dtype and device of `like`."""
    tensor = at_least_single(to_tensor(array)) if like is None else to_tensor(array).to(like)
    if tensor.shape[-len(shape) :] != shape:
        raise ValueError(
            f"The {name} has shape {tuple(tensor.shape)}, but the projector needs {shape} as its last axes."
        )
    if not tensor.isfinite().all():
        raise ValueError(f"The {name} holds NaN or infinity: replace those values.")
    return tensor


def check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value}.")


def solve_each(solve: Callable[..., Tensor], projector: Projector, *arrays: Tensor) -> Tensor:
    """Call `solve(projector, *items)` for each item of the leading axes of images and sinograms, which broadcast."""
    ndim = len(projector.image_shape)
    batch: tuple[int, ...] = ()
    for array in arrays:
        batch = broadcast(batch, array.shape[:-ndim])
    if projector.batch_size is not None and batch[:1] != (projector.batch_size,):
        raise ValueError(f"The geometry has views for {projector.batch_size} items: give the sinogram that first axis.")
    flat = [array.expand(*batch, *array.shape[-ndim:]).reshape(-1, *array.shape[-ndim:]) for array in arrays]
    with full_precision(arrays[0].device):
        images = [
            solve(projector.select(index // math.prod(batch[1:])), *items)
            for index, items in enumerate(zip(*flat, strict=True))
        ]
    return torch.stack(images).reshape(*batch, *projector.image_shape)


def typical_intensity(sinogram: Tensor, projector: Projector, data_weights: Tensor | float = 1.0) -> Tensor:
    """Return the value of the constant image whose sinogram has this one's norm."""
    frames = sinogram.shape[: -len(projector.sinogram_shape)]
    lengths = projector(sinogram.new_ones(*frames, *projector.image_shape))
    squared_length = (data_weights * lengths.square()).sum()
    if squared_length == 0:
        raise ValueError("No measured ray crosses the image: check the detector's offset, the units and data_weights.")
    return ((data_weights * sinogram.square()).sum() / squared_length).sqrt()
