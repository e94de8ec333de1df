"""Other methods, on the same projectors."""

from lddmm_torch.baselines.backprojection import fbp
from lddmm_torch.baselines.metamorphic_flow import metamorphosis
from lddmm_torch.baselines.total_variation import piccs, space_time_tv, template_tv, tv

__all__ = ["fbp", "metamorphosis", "piccs", "space_time_tv", "template_tv", "tv"]
