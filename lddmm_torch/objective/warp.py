"""The deformed template as a function of the unknowns, by the fastest way at hand."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from lddmm_torch.deformation.pde import PDE
from lddmm_torch.objective.compiled import compiled_warp
from lddmm_torch.objective.imaging import Imaging, fast_imaging
from lddmm_torch.objective.linear import Linear, with_transpose
from lddmm_torch.objective.paths import Paths
from lddmm_torch.objective.unknowns import Unknowns


class Warp(Protocol):
    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        """The image (C, *shape) at x (size,), and a function that builds its Jacobian."""


class TorchWarp:
    """In plain PyTorch, for any device."""

    def __init__(self, paths: Paths, imaging: Imaging) -> None:
        self.paths, self.imaging = paths, imaging

    def linearize(self, x: Tensor) -> tuple[Tensor, Callable[[], Linear]]:
        positions, path_jacobian = self.paths.linearize(x)
        image, image_jacobian = self.imaging(positions)

        def jacobian() -> Linear:
            shifts = path_jacobian()
            return with_transpose(lambda steps: image_jacobian(shifts(steps)), x)

        return image, jacobian


def fast_warp(unknowns: Unknowns, pde: PDE, template: Tensor) -> Warp | None:
    """`None` for a PDE of the user's."""
    if compiled := compiled_warp(unknowns, pde, template):
        return compiled
    imaging = fast_imaging(pde, template)
    return imaging and TorchWarp(Paths(unknowns, pde.pushes_forward), imaging)
