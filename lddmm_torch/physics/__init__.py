"""What a real scanner adds to the line integrals, found from the data and taken out of them."""

from lddmm_torch.physics.corrections import Corrections, Finding
from lddmm_torch.physics.tracker import Physics

__all__ = ["Corrections", "Finding", "Physics"]
