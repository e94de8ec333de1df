"""Penalties on the velocity."""

import math
from dataclasses import dataclass

from torch import Tensor

from lddmm_torch.deformation import Grid
from lddmm_torch.deformation.velocity import read_on
from lddmm_torch.motion.basis import CosineBasis
from lddmm_torch.precision import full_precision
from lddmm_torch.tensors import at_least_single

ORDERS = {"diffusion": 1, "curvature": 2, "third_order": 3}
DEFAULT_WAVENUMBER = 4.0  # below it, the default L² and time terms outweigh the spatial one


@dataclass(frozen=True)
class Regularizer:
    """R(v) = ½ ∫∫ |B v|² + time_weight |∂v/∂t|² + l2_weight |v|² dx dt, with Neumann boundaries.

    B is ∇ for `order` 1 (diffusion), Δ for 2 (curvature) and ∇Δ for 3 (third order). The reconstruction's `weight`
    multiplies all of R. A larger `l2_weight` keeps a deformation more local; it and `time_weight` default to
    4^(2 order). For a penalty of your own, override `spectrum`.
    """

    order: int = 2
    time_weight: float | None = None
    l2_weight: float | None = None

    def __post_init__(self) -> None:
        if self.order not in ORDERS.values():
            raise ValueError(f"order must be 1 (diffusion), 2 (curvature) or 3 (third order), not {self.order!r}.")
        for name in ("time_weight", "l2_weight"):
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be a finite number of at least 0, not {value}.")

    def spectrum(self, space: Tensor, time: Tensor) -> Tensor:
        """The eigenvalues of R's Hessian, from those of -Δ and of -∂²/∂t²."""
        default = DEFAULT_WAVENUMBER ** (2 * self.order)
        time_weight = default if self.time_weight is None else self.time_weight
        return space**self.order + time_weight * time + (default if self.l2_weight is None else self.l2_weight)

    def __call__(self, velocity: Tensor, grid: Grid) -> Tensor:
        """R for a velocity (..., nodes, d, *grid.shape); one value for each item of the leading axes."""
        velocity = at_least_single(read_on(grid, velocity))
        basis = CosineBasis(grid, velocity.shape[-grid.ndim - 2], velocity)
        with full_precision(velocity.device):
            energy = self.spectrum(basis.space_eigenvalues, basis.time_eigenvalues) * basis.analyze(velocity).square()
        return energy.flatten(-grid.ndim - 2).sum(-1) / 2


def resolve_regularizer(regularizer: str | Regularizer) -> Regularizer:
    if isinstance(regularizer, Regularizer):
        return regularizer
    if not isinstance(regularizer, str) or regularizer not in ORDERS:
        raise ValueError(f"regularizer must be one of {', '.join(ORDERS)} or an lt.Regularizer, not {regularizer!r}.")
    return Regularizer(ORDERS[regularizer])
