"""The deformed template as a function of the unknowns, by the fastest way at hand."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from lddmm_torch.deformation.pde import PDE
from lddmm_torch.motion.compiled import compiled_warp
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.imaging import Imaging, fast_imaging
from lddmm_torch.motion.paths import Paths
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
    shared = len(template) == 1 or template.stride(0) == 0
    if shared and (compiled := compiled_warp(space, pde, template[:1])):
        return compiled
    imaging = fast_imaging(pde, template)
    return imaging and TorchWarp(Paths(space, pde.pushes_forward), imaging)
