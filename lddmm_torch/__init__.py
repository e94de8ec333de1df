"""Template-based image reconstruction from few X-ray projections.

Files are in `io`, example data in `datasets`, and other methods in `baselines`. Each is loaded on first use.
"""

import importlib
from types import ModuleType

from lddmm_torch.deformation import Continuity, Deformation, Flow, Grid, Transport, VelocityField, Warp
from lddmm_torch.objective import NCC, SSD, Regularizer
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.reconstruction import (
    Checkpoint,
    Corrections,
    Discretization,
    Finding,
    Progress,
    ReconstructionLayer,
    Result,
    Step,
    reconstruct,
)
from lddmm_torch.series import Frame, LiveSeries, Series, SeriesCheckpoint, reconstruct_scan, reconstruct_series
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
    "Corrections",
    "Deformation",
    "Discretization",
    "FanBeam",
    "Finding",
    "Flow",
    "Frame",
    "GaussNewton",
    "Grid",
    "Identity",
    "LiveSeries",
    "ParallelBeam",
    "Progress",
    "Projector",
    "ReconstructionLayer",
    "Regularizer",
    "Result",
    "Series",
    "SeriesCheckpoint",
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
    "reconstruct_scan",
    "reconstruct_series",
    "skimage_geometry",
]

_LOADED_ON_USE = ("baselines", "datasets", "io")


def __getattr__(name: str) -> ModuleType:
    if name in _LOADED_ON_USE:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LOADED_ON_USE})
