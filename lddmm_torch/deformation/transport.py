"""The transport equation, which keeps intensities."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from lddmm_torch.deformation import fused
from lddmm_torch.deformation.interpolation import spline_coefficients, spline_reader
from lddmm_torch.deformation.pde import over_batch
from lddmm_torch.deformation.sampling import sample_linear
from lddmm_torch.kernels.choice import trial_values
from lddmm_torch.tensors import chunks, column, join

DEGREES = {"cubic": 3, "linear": 1}


class Transport(nn.Module):
    """f(x) = template(X(1, 0, x)): the template, zero outside, at the ends of the backward paths.

    `interpolation` is "cubic", the interpolating B-spline, or "linear".
    """

    pushes_forward = False

    def __init__(self, interpolation: str = "cubic") -> None:
        super().__init__()
        if interpolation not in DEGREES:
            raise ValueError(f'interpolation must be "cubic" or "linear", not {interpolation!r}.')
        self.interpolation = interpolation

    def forward(self, image: Tensor, positions: Tensor) -> Tensor:
        """Read `image` (..., *shape) at the pixel indices `positions` (..., d, *shape)."""
        return over_batch(self._move, image, positions)

    def _move(self, image: Tensor, positions: Tensor) -> Tensor:
        return interpolant(image, self.interpolation)(positions.flatten(2))


def interpolant(image: Tensor, interpolation: str) -> Callable[[Tensor], Tensor]:
    """The image (B, C, *shape) as a function from pixel indices (B, d, N) to values (B, C, N)."""
    return partial(_read, DEGREES[interpolation], coefficients_of(image, interpolation))


def coefficients_of(image: Tensor, interpolation: str) -> Tensor:
    """Those of the B-spline through `image` (B, C, *shape)."""
    return image if interpolation == "linear" else spline_coefficients(image, image.ndim - 2)


def _read(degree: int, coefficients: Tensor, indices: Tensor) -> Tensor:
    plain = partial(read_plainly, degree)
    if kernels := fused.kernels_for(coefficients, indices, read_trial, indices.shape[1], degree):
        return fused.evaluate(fused.fused_read(kernels, degree), plain, coefficients, indices)
    return plain(coefficients, indices)


def read_plainly(degree: int, coefficients: Tensor, indices: Tensor) -> Tensor:
    shape = coefficients.shape[2:]
    if degree == 1:
        return sample_linear(coefficients, (2 * indices + 1) / column(shape, indices) - 1, "zeros")
    parts = chunks(indices.shape[-1], indices.device)
    return join([spline_reader(indices[..., part], shape)(coefficients) for part in parts])


def read_trial(like: Tensor, ndim: int, degree: int) -> list[tuple[Tensor, Tensor]]:
    coefficients, points = trial_values(like, (2, 1, *(3, 4, 5)[-ndim:]), (2, ndim, 70))
    ours = fused.fused_read(fused.triton_kernels(), degree)
    return fused.compared(ours, partial(read_plainly, degree), coefficients, 6 * points - 1)
