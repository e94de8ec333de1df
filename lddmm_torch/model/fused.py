"""A compiled warp, the compiled projector and the distance in one, so that a CG step never returns to Python.

It is a shortcut for the paper's model alone: any other term, noise model or prior passes it by.
"""

import ctypes
import math
from functools import partial

from lddmm_torch.kernels.library import Count, Lender, Pointer, fields
from lddmm_torch.model.distances import NCC
from lddmm_torch.model.forward import Model
from lddmm_torch.model.misfit import RESIDUAL_FACTOR, Misfit
from lddmm_torch.motion.compiled.function import CompiledFunction
from lddmm_torch.motion.single import Motion
from lddmm_torch.tomography.projector import kernel_of

# Pixels times views. Beyond this Python's share of a CG step is small, and a whole solve would keep Ctrl-C waiting.
LARGEST_SOLVE = 2**23


class _Measurement(ctypes.Structure):
    _fields_ = (
        *fields(Pointer, "project scan"),
        *fields(Count, "channels entries fits_scale"),
        ("factor", ctypes.c_double),
        *fields(Pointer, "to_unit unit_data"),
    )


def fused_residual(model: Model, misfit: Misfit) -> CompiledFunction | None:
    """`misfit` after `model`, for one item of the paper's model."""
    is_papers = type(model.motion) is Motion and not model.terms and misfit.is_plain and misfit.noise is None
    if not is_papers or len(misfit.data) > 1 or not isinstance(warp := model.warp, CompiledFunction):
        return None
    kernel, data = kernel_of(model.operators[0], warp.dtype), misfit.unit_data[0]
    channels, *shape = warp.shape
    if kernel is None or kernel.image_shape != tuple(shape) or data.shape != (channels, *kernel.sinogram_shape):
        return None
    lend = Lender(warp.dtype)
    setup = _Measurement(
        *(ctypes.cast(kernel.project, Pointer), ctypes.addressof(kernel.scan)),
        *(channels, data.numel(), type(misfit.distance) is NCC, RESIDUAL_FACTOR),
        *(lend(misfit.to_unit[0].expand_as(data)), lend(data)),
    )
    create = partial(warp.library.create_residual, warp.handle, ctypes.byref(setup))
    small = math.prod(warp.shape) * kernel.sinogram_shape[0] <= LARGEST_SOLVE
    return CompiledFunction(warp.library, create, warp.size, (data.numel(),), warp.dtype, (warp, kernel), small)
