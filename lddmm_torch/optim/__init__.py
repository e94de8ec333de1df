"""Optimisation of functions of a vector. Nothing here knows of images."""

from lddmm_torch.optim.descent import Status
from lddmm_torch.optim.gauss_newton import GaussNewton

__all__ = ["GaussNewton", "Status"]
