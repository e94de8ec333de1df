"""The best image that a deformed template and the data allow."""

from lddmm_torch.refinement.series import Changes, refine_series
from lddmm_torch.refinement.single import refine

__all__ = ["Changes", "refine", "refine_series"]
