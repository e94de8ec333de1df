"""The options that mend a mistake which the library has named."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lddmm_torch import Diagnosis
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.schema import Config
from lddmm_torch.io.scanners.orbit import nearest_circle, poses
from lddmm_torch.tomography import VectorBeam

_DISTANCES = "source_distance", "detector_distance"
_FLIPS = {"null": (False, False), "rows": (True, False), "columns": (False, True), "both": (True, True)}


def with_options(line: Diagnosis, config: Config, problem: Problem) -> str:
    """A line of `Result.diagnose`, with the options for what it asks of a user's own scan."""
    if line.name == "moved":
        return f"{line} Run the same command with series=scan."
    if config.data.sinogram is None or line.name != "geometry":
        return line
    options = _flip(line.remedy, config.data.flip)
    if config.geometry.vectors is None:
        options += [f"geometry.{name}={line.remedy[name]:.6g}" for name in _DISTANCES if name in line.remedy]
        options += _rotation(line.remedy, config, problem)
    return f"{line} Set {' '.join(options)}." if options else line


def _flip(remedy: Mapping[str, float], flip: str | None) -> list[str]:
    asked = ("flip_rows" in remedy, "flip_columns" in remedy)
    wanted = tuple(np.not_equal(_FLIPS[flip or "null"], asked))
    return [f"data.flip={name}" for name, axes in _FLIPS.items() if any(asked) and axes == wanted]


def _rotation(remedy: Mapping[str, float], config: Config, problem: Problem) -> list[str]:
    """The angles are negated if `reverse` is set, and then `angle_offset` is added."""
    options, offset = [], config.geometry.angle_offset or 0.0
    if "negate_angles" in remedy or "reverse_views" in remedy:
        options, offset = [f"geometry.reverse={str(not config.geometry.reverse).lower()}"], -offset
    if "reverse_views" in remedy:
        scanner: Any = problem.patient.scanner if problem.patient else problem.case.geometry
        scanner = nearest_circle(scanner)[0] if isinstance(scanner, VectorBeam) else scanner
        offset += scanner.angles_deg[0] + scanner.angles_deg[-1]
    if start := remedy.get("add_to_angles"):
        # A patient's position may mirror the user's angles in the template's axes.
        source, _, column_step, _ = poses(problem.case.geometry)[0]
        offset += start * -np.sign(np.cross(source, column_step)[2])
    if offset != (config.geometry.angle_offset or 0.0):
        options.append(f"geometry.angle_offset={180 - (180 - offset) % 360:.6g}")
    return options
