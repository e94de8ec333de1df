"""The deformed template as a function of the unknowns, by the fastest way at hand."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from lddmm_torch.deformation import Continuity, Grid, Transport
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.kernels.choice import trial_values, uses_triton
from lddmm_torch.motion.compiled import compiled_warp
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.motion.imaging import Imaging, fast_imaging
from lddmm_torch.motion.parts_warp import PartsWarp
from lddmm_torch.motion.paths import Paths
from lddmm_torch.motion.regularizers import Regularizer
from lddmm_torch.motion.triton_warp import TritonWarp, triton_kind
from lddmm_torch.optim.linear import Linear, with_transpose


class Warp(Protocol):
    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        """The images (B, C, *shape) at x (B, size), and a function that builds their Jacobian."""


class TorchWarp:
    """In plain PyTorch, for any device."""

    def __init__(self, paths: Paths, imaging: Imaging) -> None:
        self.paths, self.imaging = paths, imaging

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        positions, path_jacobian = self.paths.linearize(x)
        image, image_jacobian = self.imaging(positions)

        def jacobian() -> Linear:
            to_shifts, to_image = path_jacobian(), image_jacobian()
            return with_transpose(lambda steps: to_image(to_shifts(steps)), x)

        return image, jacobian


def fast_warp(space: FlowSpace, pde: PDE, template: Tensor) -> Warp | None:
    """For `template` (B, C, *shape); `None` for a PDE of the user's. Items that share a template may expand it."""
    if (parts := space.layout.parts) is not None:
        each = parts.regions(template.shape[2:], template)
        regions = [fast_warp(space.single, Transport(), own.expand(len(template), *own.shape)) for own in each]
        whole = fast_warp(space.single, pde, template)
        return whole and PartsWarp(space, whole.linearize, [warp.linearize for warp in regions if warp])
    shared = len(template) == 1 or template.stride(0) == 0
    if shared and (compiled := compiled_warp(space, pde, template[:1])):
        return compiled
    ndim, dtype, device = space.ndim, template.dtype, template.device
    if (kind := triton_kind(space, pde, template)) and uses_triton(_trial, dtype, device, ndim, kind):
        return TritonWarp(space, pde, template)
    return _torch_warp(space, pde, template)


def _torch_warp(space: FlowSpace, pde: PDE, template: Tensor) -> TorchWarp | None:
    imaging = fast_imaging(pde, template)
    return imaging and TorchWarp(Paths(space, pde.pushes_forward), imaging)


def _trial(like: Tensor, ndim: int, kind: str) -> list[tuple[Tensor, Tensor]]:
    shape, pde = (4, 5, 6)[-ndim:], Continuity(1) if kind == "continuity" else Transport(kind)
    space = FlowSpace(Layout(Grid.of_image(shape), (3,) * ndim, shape, 2, 0.2, 1), Regularizer(), True, like)
    template, x, steps, pulls = trial_values(
        like, (1, 1, *shape), (1, space.size), (1, 2, space.size), (1, 2, 1, *shape)
    )

    def products(warp: Warp | None) -> tuple[Tensor, Tensor, Tensor]:
        assert warp is not None
        image, build = warp.linearize(0.05 * x)
        jacobian = build()
        return image, jacobian.apply(steps), jacobian.transpose(pulls)

    ours, plain = TritonWarp(space, pde, template), _torch_warp(space, pde, template)
    return list(zip(products(ours), products(plain), strict=True))
