"""From the `strain` options to the strain of a result or a frame."""

import numpy as np

import lddmm_torch as lt
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.strain.options import StrainConfig
from lddmm_torch.report.nodes import Nodes

_SAMPLES = 16  # a standard deviation is then known to 18 %


def check_strain(options: StrainConfig, problem: Problem) -> None:
    """Raise now for what could not be measured after the solve."""
    if options.samples is not None and options.samples < 2:
        raise ValueError(f"strain.samples must be at least 2, not {options.samples}.")
    shape = problem.case.template.shape
    try:
        Nodes.over(shape, np.multiply(shape, problem.case.pixel_size).tolist(), options.gauge, options.spacing)
    except ValueError as error:
        raise ValueError(f"strain.{error}") from error


def measured(estimate: lt.Result | lt.Frame, options: StrainConfig) -> lt.StrainField:
    return estimate.measure_strain(options.gauge, options.spacing, options.samples or _SAMPLES)
