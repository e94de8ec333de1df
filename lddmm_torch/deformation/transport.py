"""The transport equation, which keeps intensities."""

from collections.abc import Callable

from torch import Tensor, nn

from lddmm_torch.deformation.interpolation import spline_coefficients, spline_reader
from lddmm_torch.deformation.pde import over_batch
from lddmm_torch.deformation.sampling import sample_linear
from lddmm_torch.tensors import chunks, column, join


class Transport(nn.Module):
    """f(x) = template(X(1, 0, x)): the template, zero outside, at the ends of the backward paths.

    `interpolation` is "cubic", the interpolating B-spline, or "linear".
    """

    pushes_forward = False

    def __init__(self, interpolation: str = "cubic") -> None:
        super().__init__()
        if interpolation not in ("cubic", "linear"):
            raise ValueError(f'interpolation must be "cubic" or "linear", not {interpolation!r}.')
        self.interpolation = interpolation

    def forward(self, image: Tensor, positions: Tensor) -> Tensor:
        """Read `image` (..., *shape) at the pixel indices `positions` (..., d, *shape)."""
        return over_batch(self._move, image, positions)

    def _move(self, image: Tensor, positions: Tensor) -> Tensor:
        read, points = interpolant(image, self.interpolation), positions.flatten(2)
        return join([read(points[..., part]) for part in chunks(points.shape[-1], points.device)])


def interpolant(image: Tensor, interpolation: str) -> Callable[[Tensor], Tensor]:
    """The image (B, C, *shape) as a function from pixel indices (B, d, N) to values (B, C, N)."""
    if interpolation == "linear":
        sizes = column(image.shape[2:], image)
        return lambda indices: sample_linear(image, (2 * indices + 1) / sizes - 1, "zeros")
    coefficients = spline_coefficients(image, image.ndim - 2)
    return lambda indices: spline_reader(indices, image.shape[2:])(coefficients)
