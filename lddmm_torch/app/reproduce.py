"""Redo the experiments of the paper: one run folder a row, the figures, and one table.

out=DIR          where to write (outputs/reproduce)
cases=DIR        read case files from DIR, in place of the paper's originals
rows=[NAME,...]  only these rows of configs/rows.yaml, and no comparison with other methods
seeds=5          also the mean and spread over this many fresh noise draws, for the noisy simulated rows
device=auto      where to solve
"""

import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from lddmm_torch.app.comparison import compare
from lddmm_torch.app.config import load_config
from lddmm_torch.app.errors import one_line_errors
from lddmm_torch.app.folder import recording_outputs
from lddmm_torch.app.outputs import write_outputs
from lddmm_torch.app.paper_figures import Panel, draw_figures
from lddmm_torch.app.problem import Problem
from lddmm_torch.app.quality import quality
from lddmm_torch.app.rows import is_noisy_simulation, load_case, read_rows
from lddmm_torch.app.schema import Config
from lddmm_torch.app.solve import Solution, as_array, solve
from lddmm_torch.app.tables import write_table
from lddmm_torch.io import Case

_COMPARED_ROW = "brain_noise00_curvature"
_COLUMNS = ("paper_ssim", "ssim", "psnr", "min_jacobian", "solve_seconds", "weight", "status")


@dataclass
class Options:
    out: Path = Path("outputs/reproduce")
    cases: Path | None = None
    rows: list[str] | None = None
    seeds: int = 0
    device: str = "auto"


def _parse(words: list[str]) -> Options:
    try:
        merged = OmegaConf.merge(OmegaConf.structured(Options), OmegaConf.from_dotlist(words))
        options = cast(Options, OmegaConf.to_object(merged))
    except (OmegaConfBaseException, YAMLError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"{cause}; the options are out=DIR cases=DIR rows=[NAME,...] seeds=N device=D.") from error
    if options.seeds < 0 or options.seeds == 1:
        raise ValueError(f"seeds={options.seeds} gives no spread; choose 2 or more.")
    return options


def _solve(config: Config, case: Case) -> Solution:
    solution = solve(config, case)
    if solution.result.status == "interrupted":
        raise KeyboardInterrupt
    return solution


def _spread(config: Config, draws: list[Case]) -> dict[str, float]:
    """Mean and sample standard deviation of each score over the noise draws."""
    results = [_solve(config, draw).result for draw in draws]
    scores = [quality(as_array(result.image), cast(np.ndarray, draws[0].target)) for result in results]
    columns: dict[str, float] = {}
    for name in ("paper_ssim", "ssim", "psnr"):
        values = [score[name] for score in scores]
        columns |= {f"{name}_mean": float(np.mean(values)), f"{name}_std": float(np.std(values, ddof=1))}
    return columns | {"min_jacobian": min(float(result.min_jacobian) for result in results)}


def reproduce(options: Options) -> None:
    rows = read_rows(options.rows)
    load = cache(load_case)
    # All reading comes first, so that a missing file costs no solve.
    cases = {name: load(row.case, options.cases) for name, row in rows.items()}
    noisy = [name for name, row in rows.items() if options.seeds and is_noisy_simulation(row.case)]
    draws = {name: [load(rows[name].case, options.cases, 1 + i) for i in range(options.seeds)] for name in noisy}

    panels, table, spreads, comparison = [], [], [], ""
    for name, row in rows.items():
        config, case = row.config([f"device={options.device}"]), cases[name]
        solution = _solve(config, case)
        metrics = write_outputs(options.out / name, config, Problem(case), solution)
        print(f"{name}: {metrics['psnr']:.2f} dB in {solution.seconds:.2f} s, {metrics['status']}", flush=True)
        panels.append(Panel(name, row, case, as_array(solution.result.image), metrics))
        line: dict[str, Any] = {"row": name, "published_ssim": row.published_ssim}
        table.append(line | {column: metrics[column] for column in _COLUMNS})
        if name in draws:
            spreads.append(line | _spread(config, draws[name]))
        if name == _COMPARED_ROW and options.rows is None:
            preset = load_config("+exp=baselines", "data=paper", f"device={options.device}")
            comparison = compare(preset, case, solution, options.out / "figures")

    draw_figures(options.out / "figures", panels)
    tables = [write_table(options.out / "results", table), comparison]
    if spreads:
        tables.append(write_table(options.out / "seeds", spreads))
    print("", *filter(None, tables), f"Folder: {options.out.resolve()}", sep="\n\n")


def main() -> None:
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(__doc__)
        return
    with one_line_errors():
        options = _parse(sys.argv[1:])
        with recording_outputs(options.out):
            reproduce(options)
