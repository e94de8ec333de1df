"""One run, from its options to its folder."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import lddmm_torch as lt
from lddmm_torch.app.checkpoints import Checkpoints
from lddmm_torch.app.comparison import compare
from lddmm_torch.app.dry_run import dry_run
from lddmm_torch.app.errors import collect_warnings
from lddmm_torch.app.folder import make_folder, recording_outputs, replacing_outputs
from lddmm_torch.app.large.deforming import check_room
from lddmm_torch.app.metrics import heading, report
from lddmm_torch.app.outputs import write_outputs
from lddmm_torch.app.problem import Problem, load_problem
from lddmm_torch.app.resolution import on_asked_grid
from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.outputs import series_extras, write_series_outputs
from lddmm_torch.app.series.problem import check_series_settings, load_series
from lddmm_torch.app.series.solve import solve_series
from lddmm_torch.app.settings import check_settings
from lddmm_torch.app.sizing import Extras, choose_extras
from lddmm_torch.app.solve import solve
from lddmm_torch.app.strain.measuring import check_strain
from lddmm_torch.tensors import using_threads


def _announce(problem: Problem, extras: Extras, warned: Sequence[str]) -> None:
    lines = heading(problem.case.description, [*problem.notes, *extras.notes]), *(f"warning: {text}" for text in warned)
    print(*lines, sep="\n", flush=True)


def _one_scan(config: Config, folder: Path) -> lt.Result | None:
    warned: list[str] = []
    with collect_warnings(warned):
        problem = load_problem(config)
        check_strain(config.strain, problem)
        extras = choose_extras(config, problem.file_shape)
        _announce(problem, extras, warned)
        if config.dry_run:
            with recording_outputs(folder):
                print(dry_run(problem, folder))
            return None
        if problem.original:
            check_room(folder, problem.original.stored, problem.original_labels)
        settled = replace(on_asked_grid(config, problem), refine=extras.refine)
        checkpoints = Checkpoints(settled, problem.case, folder, [problem.parts])
        solution = solve(settled, problem.case, checkpoints, problem.parts)
    with replacing_outputs(folder):
        print(report(write_outputs(folder, config, problem, solution, warned)), flush=True)
        if solution.result.status != "interrupted":
            checkpoints.discard()
            if config.baselines.enabled:
                print(compare(config, problem.case, solution, folder))
    return solution.result


def _series(config: Config, folder: Path) -> lt.Series | None:
    warned: list[str] = []
    with collect_warnings(warned):
        problem = load_series(config)
        check_strain(config.strain, problem.whole)
        case = problem.whole.case
        extras = series_extras(config, problem)
        _announce(problem.whole, extras, warned)
        if config.dry_run:
            with recording_outputs(folder):
                print(dry_run(problem.whole, folder))
            return None
        checkpoints = Checkpoints(
            config, case, folder, (problem.counts, problem.times, problem.signal, problem.whole.parts)
        )
        solution = solve_series(config, problem, extras.refine, checkpoints)
    with replacing_outputs(folder):
        print(report(write_series_outputs(folder, config, problem, solution, extras, warned)), flush=True)
    if solution.series.status != "interrupted":
        checkpoints.discard()
    return solution.series


def run(config: Config, folder: str | os.PathLike[str]) -> lt.Result | lt.Series | None:
    """Do what the program does: read the data, reconstruct, fill `folder`, and print the report.

    A dry run returns None.
    """
    folder = Path(folder).expanduser()
    check_settings(config)
    check_series_settings(config)
    make_folder(config, folder)
    with using_threads(config.threads):
        result = _one_scan(config, folder) if config.series.name is None else _series(config, folder)
    print(f"Folder: {folder.resolve()}", flush=True)
    return result
