"""How finely a run is solved, and saying so."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import lddmm_torch as lt
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.schema import Config
from lddmm_torch.solve.discretization import plan_levels


def on_asked_grid(config: Config, problem: Problem) -> Config:
    """The library coarsens a large volume unless its levels are given, and `data.template_binning` asks for a grid."""
    if config.data.template_binning is None or config.discretization.levels is not None:
        return config
    levels = plan_levels(lt.Discretization(), lt.Grid.of_image(problem.case.template.shape), coarsens=True)
    return replace(config, discretization=replace(config.discretization, levels=len(levels)))


def resolution(config: Config, problem: Problem, history: Sequence[lt.Step], motion: lt.Deformation) -> dict[str, Any]:
    """For `metrics.json`. `motion_cell` is in the pixels of the template's file, along its longest side."""
    shape, solved = problem.file_shape, history[-1].shape if history else problem.case.template.shape
    axis = max(range(len(shape)), key=motion.grid.extent.__getitem__)
    cells, finer = motion.velocity.shape[axis - len(shape)], []
    if solved != shape and config.series.name is None:
        if config.data.template is not None:
            binning = max(1, round(shape[axis] / solved[axis]) // 2) if problem.original else 1
            finer.append(f"data.template_binning={binning}")
        finer.append(f"discretization.velocity_cells={cells * 3 // 2}")
    cell = shape[axis] * (1 + 2 * motion.padding) / cells
    return {"template_shape": shape, "solved_shape": solved, "motion_cell": cell, "finer": finer}


def resolution_lines(metrics: Mapping[str, Any]) -> list[str]:
    """None for a solve on the template's own grid."""
    figures = metrics["resolution"]
    whole, solved = ("×".join(map(str, figures[name])) for name in ("template_shape", "solved_shape"))
    line = (
        f"solved on {solved} of the template's {whole} pixels, with the motion on cells of {figures['motion_cell']:.3g}"
    )
    finer = f"; for a finer solve set {' and '.join(figures['finer'])}" if figures["finer"] else ""
    return [] if whole == solved else [line + finer]
