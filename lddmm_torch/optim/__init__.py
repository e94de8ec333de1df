"""Optimisation of functions of a vector. Nothing here knows of images."""

from lddmm_torch.optim.gauss_newton import GaussNewton, Status

__all__ = ["GaussNewton", "Status"]
