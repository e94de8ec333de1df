"""The whole solution map, from a template and a velocity to the deformed template."""

from collections.abc import Sequence

from torch import Tensor, nn

from lddmm_torch.deformation.continuity import Continuity
from lddmm_torch.deformation.flow import Flow
from lddmm_torch.deformation.grid import Grid
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.transport import Transport
from lddmm_torch.tensors import at_least_single


def resolve_pde(pde: str | PDE) -> PDE:
    if pde == "transport":
        return Transport()
    if pde == "continuity":
        return Continuity()
    if isinstance(pde, str) or not hasattr(pde, "pushes_forward"):
        raise ValueError(f'pde must be "transport", "continuity" or a module like lt.Transport(), not {pde!r}.')
    return pde


class Warp(nn.Module):
    """f(v): a `Flow` from every cell centre, followed by `Transport` or `Continuity`.

    The velocity (..., nodes, d, *cells) is in box units, on any grid that fills the image's box widened by `padding`.
    Its leading axes broadcast with those of the image, so channels (B, C, *shape) share a velocity (B, 1, ...).
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        pde: str | PDE = "transport",
        pixel_size: float | Sequence[float] = 1.0,
        steps: int = 2,
        padding: float = 0.5,
    ) -> None:
        super().__init__()
        self.grid = Grid.of_image(image_shape, pixel_size)
        self.pde, self.steps, self.padding = resolve_pde(pde), steps, padding

    def forward(self, image: Tensor, velocity: Tensor) -> Tensor:
        """The deformed `image` (..., *image_shape)."""
        velocity = at_least_single(velocity)
        flow = Flow(self.grid.padded(self.padding, velocity.shape[-self.grid.ndim :]), self.steps)
        start, end = (0.0, 1.0) if self.pde.pushes_forward else (1.0, 0.0)
        ends = flow(velocity, self.grid.centers(velocity), start, end)
        return self.pde(image, self.grid.to_index(ends).unflatten(-1, self.grid.shape))
