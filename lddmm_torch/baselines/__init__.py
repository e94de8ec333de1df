"""The methods that the paper compares itself with, on the same projectors."""

from lddmm_torch.baselines._fbp import fbp
from lddmm_torch.baselines._metamorphosis import metamorphosis
from lddmm_torch.baselines._tv import template_tv, tv

__all__ = ["fbp", "metamorphosis", "template_tv", "tv"]
