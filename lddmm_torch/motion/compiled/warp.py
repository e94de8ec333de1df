"""The deformed template: `Paths` and `fast_imaging` in one."""

import ctypes
from functools import partial

from torch import Tensor

from lddmm_torch.deformation import Continuity, Transport
from lddmm_torch.deformation.continuity import DEGREE
from lddmm_torch.deformation.flow import half_step_times, time_weights
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.transport import DEGREES
from lddmm_torch.kernels.library import KIND, Count, Lender, Pointer, fields, kind_of, library_for
from lddmm_torch.motion.compiled.function import CompiledFunction
from lddmm_torch.motion.flow import FlowSpace


class _Setup(ctypes.Structure):
    _fields_ = (
        *KIND,
        *fields(Count, "nodes steps degree subdivisions"),
        *fields(Count * 3, "shape cells particles"),
        *fields(ctypes.c_double * 3, "extent cell_size"),
        ("cosines", Pointer * 3),
        *fields(Pointer, "time_modes mode_factors generator_factors image"),
    )


def compiled_warp(space: FlowSpace, pde: PDE, template: Tensor) -> CompiledFunction | None:
    """`pde` on one `template` (1, C, *shape), for a multilinear velocity."""
    layout, library = space.layout, library_for(template)
    if library is None or layout.smooth or len(template) > 1 or template.shape[2:] != layout.image.shape:
        return None
    if type(pde) is Continuity and pde.subdivisions:
        degree, count = DEGREE, pde.subdivisions
    elif type(pde) is Transport:
        degree, count = DEGREES[pde.interpolation], 1
    else:
        return None
    image = template.detach()[0]
    times = half_step_times(layout.steps, *((0.0, 1.0) if pde.pushes_forward else (1.0, 0.0)))
    lend = Lender(image.dtype)
    setup = _Setup(
        *kind_of(image),
        *(layout.nodes, layout.steps, degree, count),
        *(layout.image.shape, layout.cells, layout.particles),
        *(layout.image.extent, layout.velocity.spacing),
        tuple(map(lend, space.basis.space)),
        lend(time_weights(times, layout.nodes, image) @ space.basis.time),
        lend(space.mode_factors.expand(space.shapes["velocity"])),
        lend(space.generator_factors if space.affine else None),
        lend(image),
    )
    create = partial(library.create_warp, ctypes.byref(setup))
    return CompiledFunction(library, create, space.size, tuple(image.shape), image.dtype)
