"""The compiled projector with each width of vectors that this processor has."""

from functools import partial
from typing import Any

import numpy as np
import torch

from benchmark.timing import in_turns
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector
from lddmm_torch.tomography.kernel import Kernel, load_library


def _projectors(size: int, views: int) -> list[Projector]:
    angles, side = np.arange(views) * 360 / views, size // 2
    return [
        Projector(ParallelBeam(angles / 2, size), (size, size)),
        Projector(FanBeam(angles, size, 2 * size, size, 1.5), (size, size)),
        Projector(ConeBeam(angles, (side, side), size, side, 1.5), (side,) * 3),
    ]


def compare_vector_widths(quick: bool) -> list[dict[str, Any]]:
    """The median times of both products and of the derivatives in the geometry, in float32."""
    library = load_library()
    if library is None:
        raise ValueError("The part 'vectors' times the compiled projector, which is not built.")
    widths = [width for width in (64, 32, 16) if width <= library.vector_bytes()]
    rows = []
    for projector in _projectors(32, 4) if quick else _projectors(128, 10) + _projectors(256, 20):
        image, sinogram = torch.ones(1, *projector.image_shape), torch.ones(1, *projector.sinogram_shape)
        kernels = [Kernel(projector._rays(), image.dtype) for _ in widths]
        for kernel, width in zip(kernels, widths, strict=True):
            kernel.scan.vector_bytes = width
        times = {
            f"{product}_ms": in_turns([partial(getattr(kernel, product), array) for kernel in kernels], 50, 1.0)
            for product, array in (("forward", image), ("adjoint", sinogram), ("differentiate", image))
        }
        labels = {"beam": type(projector.geometry).__name__, "image": "×".join(map(str, projector.image_shape))}
        for index, width in enumerate(widths):
            figures = {name: 1e3 * seconds[index] for name, seconds in times.items()}
            rows.append({**labels, "views": projector.sinogram_shape[0], "vector_bytes": width, **figures})
    return rows
