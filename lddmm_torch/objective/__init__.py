"""The objective D(K f(v), g) + R(v), and its linearisation."""

from lddmm_torch.objective.distances import NCC, SSD
from lddmm_torch.objective.regularizers import Regularizer

__all__ = ["NCC", "SSD", "Regularizer"]
