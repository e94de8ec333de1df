"""What a real scanner adds to the line integrals, found from the data and taken out of them."""

from lddmm_torch.physics.corrections import Corrections, Finding

__all__ = ["Corrections", "Finding"]
