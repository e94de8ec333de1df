"""From a template and measurements to a `Result`."""

from lddmm_torch.physics import Corrections, Finding
from lddmm_torch.reconstruction.discretization import Discretization
from lddmm_torch.reconstruction.entry import reconstruct
from lddmm_torch.reconstruction.layer import ReconstructionLayer
from lddmm_torch.reconstruction.progress import Checkpoint, Progress, Step
from lddmm_torch.reconstruction.result import Result

__all__ = [
    "Checkpoint",
    "Corrections",
    "Discretization",
    "Finding",
    "Progress",
    "ReconstructionLayer",
    "Result",
    "Step",
    "reconstruct",
]
