"""The paper's experiments, as drawn stand-ins or from the originals, and ways to make more."""

from lddmm_torch.datasets._cases import load_case
from lddmm_torch.datasets._full_scan import case_from_full_scan
from lddmm_torch.datasets._random import random_pair
from lddmm_torch.datasets._simulation import add_noise

__all__ = ["add_noise", "case_from_full_scan", "load_case", "random_pair"]
