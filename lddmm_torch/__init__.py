"""Template-based image reconstruction from few X-ray projections.

Files are in `lddmm_torch.io`, example data in `lddmm_torch.datasets`, and other methods in `lddmm_torch.baselines`.
"""

from lddmm_torch.deformation import Continuity, Deformation, Flow, Grid, Transport, VelocityField, Warp
from lddmm_torch.objective import NCC, SSD, Regularizer
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.reconstruction import (
    Checkpoint,
    Discretization,
    Progress,
    ReconstructionLayer,
    Result,
    Step,
    reconstruct,
)
from lddmm_torch.tomography import (
    ConeBeam,
    FanBeam,
    Identity,
    ParallelBeam,
    Projector,
    VectorBeam,
    check_adjoint,
    check_derivative,
    estimate_detector_offset,
    skimage_geometry,
)

__all__ = [
    "NCC",
    "SSD",
    "Checkpoint",
    "ConeBeam",
    "Continuity",
    "Deformation",
    "Discretization",
    "FanBeam",
    "Flow",
    "GaussNewton",
    "Grid",
    "Identity",
    "ParallelBeam",
    "Progress",
    "Projector",
    "ReconstructionLayer",
    "Regularizer",
    "Result",
    "Status",
    "Step",
    "Transport",
    "VectorBeam",
    "VelocityField",
    "Warp",
    "check_adjoint",
    "check_derivative",
    "estimate_detector_offset",
    "reconstruct",
    "skimage_geometry",
]
