"""The command line: one run or a sweep, through Hydra."""

import os
import sys
import traceback
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, read_write

from lddmm_torch.app.config import CONFIG_DIR, register, to_config
from lddmm_torch.app.errors import is_users, one_line, one_line_errors
from lddmm_torch.app.folder import recording_outputs
from lddmm_torch.app.gather import gather
from lddmm_torch.app.job import run
from lddmm_torch.app.tables import write_text


class _PastHydraError(BaseException):
    """Carries a job's error past Hydra, which would print a line of its own before the message."""


def cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_per_job(launcher: str, settings: Any) -> int | None:
    """A job's share of the cores under a Hydra launcher; None where jobs run one by one."""
    if launcher == "joblib":
        workers = settings.n_jobs if settings.n_jobs > 0 else cores() + 1 + settings.n_jobs
        return max(1, cores() // max(1, workers))
    if launcher == "submitit_local":
        return 1
    if launcher == "submitit_slurm":
        return int(settings.cpus_per_task or os.environ.get("SLURM_CPUS_PER_TASK", 1))
    return None


def _job(composed: DictConfig) -> None:
    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    in_sweep = context.mode == RunMode.MULTIRUN
    try:
        config = to_config(composed)
        if in_sweep and config.threads is None:
            share = threads_per_job(context.runtime.choices["hydra/launcher"], context.launcher)
            config.threads = share and min(share, torch.get_num_threads())  # OMP_NUM_THREADS stays a limit
        result = run(config, folder)
    except Exception as error:
        if not in_sweep:
            raise _PastHydraError(error) from None
        # Raising would make Hydra drop the jobs that it has not launched yet.
        message = one_line(error) if is_users(error) else f"{type(error).__name__}: {one_line(error)}"
        with recording_outputs(folder):
            write_text(folder / "error.txt", f"{message}\n\n{traceback.format_exc()}")
        print(f"error in job {context.job.num}: {message}", file=sys.stderr)
        return
    if result is not None and result.status == "interrupted":
        raise KeyboardInterrupt


class Sweep(Callback):
    """Keeps a sweep within the cores, and ends it with its table and, if a job failed, a non-zero exit."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        # This launcher starts all that it is given at once.
        if config.hydra.runtime.choices["hydra/launcher"] == "submitit_local":
            sweeper = config.hydra.sweeper
            if "max_batch_size" in sweeper and sweeper.max_batch_size is None:
                with read_write(sweeper):
                    sweeper.max_batch_size = cores()
            # It also hides all GPUs unless gpus_per_node is set, and with that it ignores which ones the user chose.
            gpus = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(torch.cuda.device_count()))))
            if gpus and not config.hydra.launcher.gpus_per_node:
                with read_write(config.hydra.overrides.hydra):
                    config.hydra.overrides.hydra.insert(0, f"++hydra.job.env_set.CUDA_VISIBLE_DEVICES='{gpus}'")

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        rows = gather(Path(config.hydra.sweep.dir))
        if failed := sum(row["status"] == "failed" for row in rows):
            print(f"error: {failed} of {len(rows)} jobs failed; the table says why", file=sys.stderr)
            sys.exit(1)


def main() -> None:
    register()
    with one_line_errors():
        try:
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(_job)()
        except _PastHydraError as carrier:
            (error,) = carrier.args
            raise error from error.__cause__
