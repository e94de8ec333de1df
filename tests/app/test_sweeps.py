import csv
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from lddmm_torch import datasets
from lddmm_torch.app import cli, gather, job
from lddmm_torch.io import write_case


def table(folder):
    with Path(folder, "sweep.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def cohort(tmp_path, documented):
    """The documented command, for subjects a and b of which only b has a file."""
    write_case(tmp_path / "cases/b.npz", datasets.load_case("hands", size=16))
    (line,) = (line for _, line in documented("reference/clusters.md") if "cohort" in line)
    return f"{line} refine=false regularizer.weight=100"


def check_one_job_failed(code, errors, folder):
    assert code == 1
    assert "1 of 2 jobs failed" in errors
    assert "Traceback" not in errors
    failed, finished = table(folder)
    assert (failed["subject"], failed["status"]) == ("a", "failed")
    assert "a.npz" in failed["message"]
    assert float(finished["psnr"]) > 10


@pytest.mark.slow
def test_a_cohort_survives_a_failed_job_under_submitit(program, cohort, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    ended = program(cohort.replace("joblib", "submitit_local"))
    check_one_job_failed(ended.code, ended.err, "cohort")
    assert f"max_batch_size: {cli.cores()}" in Path("cohort/multirun.yaml").read_text()
    assert "CUDA_VISIBLE_DEVICES: '0'" in Path("cohort/1/.hydra/hydra.yaml").read_text()


def test_gather_lists_every_job(program, documented):
    (_, sweep), _, (_, folder) = documented("reference/clusters.md")
    assert program(f"{sweep} hydra.launcher.n_jobs=1 threads=1 data.size=16").code == 0
    Path("weights/10/.hydra").mkdir(parents=True)
    Path("weights/9/.hydra").mkdir(parents=True)
    assert "unfinished" in program(folder, gather.main).out
    rows = table("weights")
    assert [row["run"] for row in rows] == ["0", "1", "9", "10"]
    assert [row["weight"] for row in rows] == ["10.0", "100.0", "", ""]
    assert "no runs" in program("elsewhere", gather.main).error


def test_a_fault_in_one_batch_loses_no_later_one(program, monkeypatch):
    def load(config, original=job.load_problem):
        if config.data.seed == 0:
            raise RuntimeError("a fault")
        return original(config)

    monkeypatch.setattr(job, "load_problem", load)
    line = "-m +exp=hands data.size=16 data.seed=0,1 subject=@a hydra.sweeper.max_batch_size=1 hydra.sweep.dir=out"
    assert program(line).code == 1
    assert [bool(row["psnr"]) for row in table("out")] == [False, True]
    assert table("out")[0]["message"] == "RuntimeError: a fault"
    assert table("out")[0]["subject"] == "'@a"


def test_the_thread_count_holds_for_the_run_only(program, monkeypatch):
    def load(_):
        raise ValueError(f"{torch.get_num_threads()} threads")

    before = torch.get_num_threads()
    monkeypatch.setattr(job, "load_problem", load)
    assert program(f"threads={before + 1}").error == f"error: {before + 1} threads"
    assert torch.get_num_threads() == before


@pytest.mark.parametrize(
    ("launcher", "settings", "threads"),
    [
        ("basic", {}, None),
        ("joblib", {"n_jobs": -1}, 1),
        ("joblib", {"n_jobs": 3}, 2),
        ("joblib", {"n_jobs": -7}, 4),
        ("joblib", {"n_jobs": 20}, 1),
        ("submitit_local", {}, 1),
        ("submitit_slurm", {"cpus_per_task": 4}, 4),
    ],
)
def test_workers_share_eight_cores(monkeypatch, launcher, settings, threads):
    monkeypatch.setattr(cli, "cores", lambda: 8)
    assert cli.threads_per_job(launcher, SimpleNamespace(**settings)) == threads
