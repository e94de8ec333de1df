"""The one rule that sets every variance from the data.

A Gaussian vector has the variances Σⱼ levelⱼ · spectrumⱼ. The data are most probable (MacKay's evidence is largest) at
the levels for which each part's share of the fit is as large as it is in fits to scans simulated from the model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

# A part's share counts the measurements that it explains. This many are added on both sides of the comparison, so a
# part that the data do not ask for stops shrinking once it explains none, and can come back on a finer level.
PRIOR_COUNT = 0.3
OVERRELAXATION = 1.5  # the plain update covers only a part of the way to its fixed point
LARGEST_CHANGE = 8.0  # in one round; the fit has to follow


@dataclass(frozen=True, eq=False)
class Variances:
    """`spectra` (parts, n) are fixed, and each item has its own `levels` (B, parts).

    `unsettled` (B,) is about the log-likelihood that the last update gained.
    """

    spectra: Tensor
    levels: Tensor
    unsettled: Any = None

    @cached_property
    def total(self) -> Tensor:
        """(B, n)."""
        return self.levels @ self.spectra

    def updated(self, squares: Tensor, pace: Tensor, most: Tensor | float = LARGEST_CHANGE) -> "Variances":
        """`squares` (B, 1 + P, n) are those of the fitted vectors over their variances: the data's, then P simulated.

        Each item goes its share `pace` (B, 1) of the way, and no level rises by a larger factor than `most`.
        """
        shares = ((squares / self.total[:, None]) @ self.spectra.T * self.levels[:, None]).clamp(min=0) + PRIOR_COUNT
        simulated = shares[:, 1:].mean(1)
        factors = ((shares[:, 0] / simulated) ** OVERRELAXATION).clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE)
        factors = factors.clamp(max=most) ** pace
        unsettled = (simulated * factors.log().square()).sum(1) / (2 * OVERRELAXATION) ** 2
        return replace(self, levels=self.levels * factors, unsettled=unsettled)
