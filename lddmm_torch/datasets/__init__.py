"""The paper's experiments, as drawn stand-ins or from the originals, and ways to make more."""

from lddmm_torch.datasets.cases import load_case
from lddmm_torch.datasets.full_scan import case_from_full_scan
from lddmm_torch.datasets.moving import MovingObject, moving_object
from lddmm_torch.datasets.patient_files import write_thorax
from lddmm_torch.datasets.random_pairs import random_pair
from lddmm_torch.datasets.simulation import add_noise

__all__ = [
    "MovingObject",
    "add_noise",
    "case_from_full_scan",
    "load_case",
    "moving_object",
    "random_pair",
    "write_thorax",
]
