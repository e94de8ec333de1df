"""Template-based image reconstruction from few X-ray projections.

Files are in `io`, example data in `datasets`, and other methods in `baselines`. Each is loaded on first use.
"""

import importlib
from types import ModuleType

from lddmm_torch.api.counts import reconstruct_counts
from lddmm_torch.api.layer import ReconstructionLayer
from lddmm_torch.api.live import LiveSeries
from lddmm_torch.api.series import reconstruct_scan, reconstruct_series
from lddmm_torch.api.single import reconstruct
from lddmm_torch.deformation import (
    Continuity,
    Deformation,
    Flow,
    Grid,
    PiecewiseDeformation,
    Transport,
    VelocityField,
    Warp,
)
from lddmm_torch.model.corrections import Corrections, Finding
from lddmm_torch.model.distances import NCC, SSD
from lddmm_torch.model.noise import Noise
from lddmm_torch.model.priors import NetworkPrior, Prior
from lddmm_torch.model.terms import Term
from lddmm_torch.motion.regularizers import Regularizer
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.report.diagnosis import Diagnosis
from lddmm_torch.report.progress import Checkpoint, Progress
from lddmm_torch.report.result import Result
from lddmm_torch.report.series import Frame, Series, SeriesCheckpoint
from lddmm_torch.report.strain import StrainField, measure_strain
from lddmm_torch.solve.discretization import Discretization
from lddmm_torch.solve.solution import Step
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
    "Diagnosis",
    "Discretization",
    "FanBeam",
    "Finding",
    "Flow",
    "Frame",
    "GaussNewton",
    "Grid",
    "Identity",
    "LiveSeries",
    "NetworkPrior",
    "Noise",
    "ParallelBeam",
    "PiecewiseDeformation",
    "Prior",
    "Progress",
    "Projector",
    "ReconstructionLayer",
    "Regularizer",
    "Result",
    "Series",
    "SeriesCheckpoint",
    "Status",
    "Step",
    "StrainField",
    "Term",
    "Transport",
    "VectorBeam",
    "VelocityField",
    "Warp",
    "check_adjoint",
    "check_derivative",
    "estimate_detector_offset",
    "measure_strain",
    "reconstruct",
    "reconstruct_counts",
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
