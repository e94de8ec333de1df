"""The whole solution map, from a template and a velocity to the deformed template."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lddmm_torch.deformation.continuity import Continuity
from lddmm_torch.deformation.flow import Flow, check_velocity_shape
from lddmm_torch.deformation.grid import Grid
from lddmm_torch.deformation.interpolation import upsample
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.deformation.transport import Transport
from lddmm_torch.deformation.velocity import PADDING, STEPS, origin_of, read_on
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import at_least_single, column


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

    The velocity (..., nodes, d, *cells) is in image lengths, on any grid over the image's box widened by `padding`.
    Its leading axes broadcast with those of the image, so channels (B, C, *shape) share a velocity (B, 1, ...).

    What is left at `None` is that of the solve which the velocity comes from, and otherwise a solve's default.
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        pde: str | PDE = "transport",
        pixel_size: float | Sequence[float] | None = None,
        steps: int | None = None,
        padding: float | None = None,
    ) -> None:
        super().__init__()
        self.grid = Grid.of_image(image_shape, 1.0 if pixel_size is None else pixel_size)
        self.pde = resolve_pde(pde)
        self.steps, self.padding = STEPS if steps is None else steps, PADDING if padding is None else padding
        self._given = pixel_size is not None, steps is not None, padding is not None

    def forward(self, image: Tensor, velocity: Tensor) -> Tensor:
        """The deformed `image` (..., *image_shape)."""
        grid, steps, padding, particles, smooth = self.grid, self.steps, self.padding, self.grid.shape, False
        if (own := origin_of(velocity)) is not None:
            has_pixel_size, has_steps, has_padding = self._given
            if not has_pixel_size and own.shape == grid.shape:
                grid = Grid(own.shape, own.lower, own.extent)
            steps, padding = steps if has_steps else own.steps, padding if has_padding else own.padding
            particles, smooth = tuple(map(min, own.particles, grid.shape)), own.smooth
        box = grid.padded(padding, velocity.shape[-grid.ndim :])
        velocity = at_least_single(read_on(box, velocity))
        check_velocity_shape(box, velocity)
        in_pixels = velocity / column(grid.spacing, velocity).view(-1, *[1] * grid.ndim)
        starts, times = (
            pixel_places(grid.shape, particles, velocity),
            (0.0, 1.0) if self.pde.pushes_forward else (1.0, 0.0),
        )
        ends = Flow(box.in_pixels_of(grid), steps, smooth)(in_pixels, starts, *times)
        if particles != grid.shape:
            with full_precision(ends.device):
                shifts = upsample((ends - starts).unflatten(-1, particles), grid.shape).flatten(-grid.ndim)
            ends = shifts + pixel_places(grid.shape, grid.shape, velocity)
        return self.pde(image, ends.unflatten(-1, grid.shape))


def pixel_places(shape: Sequence[int], particles: Sequence[int], like: Tensor) -> Tensor:
    """The pixel indices (d, N) of a grid of `particles` that covers an image of `shape`."""
    axes = [
        (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) * (size / count) - 0.5
        for size, count in zip(shape, particles, strict=True)
    ]
    return torch.stack(torch.meshgrid(axes, indexing="ij")).flatten(1)
