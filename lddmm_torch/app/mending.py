"""The options that mend a mistake of geometry which the library has named."""

import re
from typing import Any

import numpy as np

from lddmm_torch.app.problem import Problem
from lddmm_torch.app.schema import Config
from lddmm_torch.io.scanners.orbit import nearest_circle, poses
from lddmm_torch.tomography import VectorBeam

_FLIPS = {"null": (False, False), "rows": (True, False), "columns": (False, True), "both": (True, True)}


def with_options(finding: str, config: Config, problem: Problem) -> str:
    """A line of `Result.diagnose`, with the options for what it asks of a user's own scan."""
    if config.data.sinogram is None:
        return finding
    options = _flip(finding, config.data.flip)
    if config.geometry.vectors is None:
        finding = re.sub(r"set (\w+_distance=)", r"set geometry.\1", finding)
        options += _rotation(finding, config, problem)
    return f"{finding} Set {' '.join(options)}." if options else finding


def _flip(finding: str, flip: str | None) -> list[str]:
    asked = ("the sinogram's rows" in finding, "the sinogram's last axis" in finding)
    wanted = tuple(np.not_equal(_FLIPS[flip or "null"], asked))
    return [f"data.flip={name}" for name, axes in _FLIPS.items() if any(asked) and axes == wanted]


def _rotation(finding: str, config: Config, problem: Problem) -> list[str]:
    """The angles are negated if `reverse` is set, and then `angle_offset` is added."""
    options, offset = [], config.geometry.angle_offset or 0.0
    if "a reversed rotation" in finding:
        options, offset = [f"geometry.reverse={str(not config.geometry.reverse).lower()}"], -offset
    if "the order of the views" in finding:
        scanner: Any = problem.patient.scanner if problem.patient else problem.case.geometry
        scanner = nearest_circle(scanner)[0] if isinstance(scanner, VectorBeam) else scanner
        offset += scanner.angles_deg[0] + scanner.angles_deg[-1]
    if start := re.search(r"add (-?\d+)° to the angles", finding):
        # A patient's position may mirror the user's angles in the template's axes.
        source, _, column_step, _ = poses(problem.case.geometry)[0]
        offset += int(start[1]) * -np.sign(np.cross(source, column_step)[2])
    if offset != (config.geometry.angle_offset or 0.0):
        options.append(f"geometry.angle_offset={180 - (180 - offset) % 360:.6g}")
    return options
