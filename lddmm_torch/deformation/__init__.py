"""Velocity fields, their flows, and the two ways in which a flow moves an image."""

from lddmm_torch.deformation.continuity import Continuity
from lddmm_torch.deformation.diffeomorphism import Deformation
from lddmm_torch.deformation.flow import Flow, VelocityField
from lddmm_torch.deformation.grid import Grid
from lddmm_torch.deformation.parts import Parts
from lddmm_torch.deformation.piecewise import PiecewiseDeformation
from lddmm_torch.deformation.transport import Transport
from lddmm_torch.deformation.warp import Warp

__all__ = [
    "Continuity",
    "Deformation",
    "Flow",
    "Grid",
    "Parts",
    "PiecewiseDeformation",
    "Transport",
    "VelocityField",
    "Warp",
]
