"""How a scanner turns line integrals into its data: beam hardening, scatter and each view's exposure."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Scatter is smooth across the panel. Lower degrees leave up to three times the error of heavy scatter.
SCATTER_MODES = [(rows, columns) for rows in range(5) for columns in range(5 - rows)]
# Where scatter leaves less than this share of a ray's intensity, the rest is noise. Such a ray gets next to no weight.
LEAST_PRIMARY = 0.05
LEAST_HARDENED = 0.5  # keeps the inverse finite for rays far longer than any that were fitted


def respond(integrals: Tensor, hardening: Tensor, exposure: Tensor, scatter: Tensor | None = None) -> Tensor:
    """g = exposure - log(exp(-q) + exp(scatter)), with q = p / (1 + hardening · p) for line integrals p."""
    hardened = integrals / (1 + hardening * integrals)
    return exposure + (hardened if scatter is None else -torch.logaddexp(-hardened, scatter))


def panel_basis(bins: Sequence[int], like: Tensor) -> Tensor:
    """Chebyshev polynomials of the degrees `SCATTER_MODES` on a detector of (rows, columns) `bins`: (*bins, k)."""
    places = [(2 * torch.arange(count, dtype=like.dtype, device=like.device) + 1) / count - 1 for count in bins]
    degrees = like.new_tensor(SCATTER_MODES).T
    along_rows, along_columns = ((x.acos()[:, None] * k).cos() for x, k in zip(places, degrees, strict=True))
    return along_rows[:, None] * along_columns


@dataclass(frozen=True, eq=False)
class Response:
    """The arguments of `respond` for one scan.

    `hardening` is a number, `exposure` is (views,), and `scatter` (views, k) holds the coefficients on `panel_basis`
    of the logarithm of the scattered intensity, as a share of the open beam's.
    """

    hardening: Tensor
    exposure: Tensor
    scatter: Tensor | None

    def __call__(self, integrals: Tensor) -> Tensor:
        """The data (views, *bins) of these line integrals."""
        return respond(integrals, self.hardening, *self.on_panel(integrals))

    def invert(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """The line integrals behind `data`, and the data's slope in them: the share of contrast that a ray keeps."""
        exposure, scatter = self.on_panel(data)
        hardened, primary = data - exposure, data.new_ones(())
        if scatter is not None:
            primary = 1 - (hardened + scatter).clamp(max=0).exp().clamp(max=1 - LEAST_PRIMARY)
            hardened = hardened - primary.log()
        kept = (1 - self.hardening * hardened).clamp(min=LEAST_HARDENED)
        return hardened / kept, primary * kept.square()

    def on_panel(self, views: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.scatter is None:
            return self.exposure.view(-1, *[1] * (views.ndim - 1)), None
        return self.exposure[:, None, None], (panel_basis(views.shape[1:], views) @ self.scatter.T).movedim(-1, 0)
