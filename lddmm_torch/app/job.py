"""One run, from its options to its folder."""

import os
from pathlib import Path

import lddmm_torch as lt
from lddmm_torch.app.checkpoints import Checkpoints
from lddmm_torch.app.comparison import compare
from lddmm_torch.app.metrics import heading, report
from lddmm_torch.app.outputs import collect_warnings, protect_inputs, write_outputs
from lddmm_torch.app.problem import load_problem
from lddmm_torch.app.schema import Config
from lddmm_torch.app.settings import check_settings
from lddmm_torch.app.sizing import choose_extras
from lddmm_torch.app.solve import solve
from lddmm_torch.tensors import using_threads


def run(config: Config, folder: str | os.PathLike[str]) -> lt.Result:
    """Do what the program does: read the data, reconstruct, fill `folder`, and print the report."""
    folder = Path(folder).expanduser()
    check_settings(config)
    protect_inputs(config, folder)
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} may not be written; choose another hydra.run.dir.")
    warned: list[str] = []
    with using_threads(config.threads):
        with collect_warnings(warned):
            problem = load_problem(config)
            checkpoints = Checkpoints(config, problem.case, folder)
            notes = [*problem.notes, *choose_extras(config, problem.case.template.shape).notes]
            print(
                heading(problem.case.description, notes), *(f"warning: {text}" for text in warned), sep="\n", flush=True
            )
            if checkpoints.found is not None:
                print(f"resuming from {checkpoints.found}", flush=True)
            solution = solve(config, problem.case, checkpoints)
        print(report(write_outputs(folder, config, problem, solution, warned)), flush=True)
        if solution.result.status != "interrupted":
            checkpoints.discard()
            if config.baselines.enabled:
                print(compare(config, problem.case, solution, folder))
    print(f"Folder: {folder.resolve()}", flush=True)
    return solution.result
