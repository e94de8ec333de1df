"""Scan geometries and the projectors that turn images into sinograms."""

from lddmm_torch.tomography.center import estimate_detector_offset
from lddmm_torch.tomography.checks import check_adjoint, check_derivative
from lddmm_torch.tomography.corrections import corrected_vectors
from lddmm_torch.tomography.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam, skimage_geometry
from lddmm_torch.tomography.projector import Identity, Projector

__all__ = [
    "ConeBeam",
    "FanBeam",
    "Geometry",
    "Identity",
    "ParallelBeam",
    "Projector",
    "VectorBeam",
    "check_adjoint",
    "check_derivative",
    "corrected_vectors",
    "estimate_detector_offset",
    "skimage_geometry",
]
