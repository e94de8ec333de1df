import io
import re
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from hydra import compose, initialize_config_dir

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.app import Config, load_config
from lddmm_torch.app.config import CONFIG_DIR
from lddmm_torch.app.settings import model_arguments
from lddmm_torch.io import write_case
from lddmm_torch.memory import available_memory

SMALL = "+exp=hands data.size=24 regularizer.weight=100"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "+exp=hands"),
        ("+exp=hand", "hands"),
        ("exp=hands", "+exp=hands"),
        ("+exp=hands pde=transprot", "continuity"),
        ("+exp=hands regularizer.wieght=3", "wieght"),
        ("+exp=hands +regularizer.wieght=3", "wieght"),
        ("+exp=hands +sorce=true", "sorce"),
        ("+exp=hands regularizer.weight=heavy", "auto or a positive number"),
        ("+exp=hands regularizer.weight=-1", "auto or a positive number"),
        ("+exp=hands regularizer.weight=1,2", "multirun"),
        ("+exp=hands solver.max_iterations=many", "many"),
        ("+exp=hands data.angles=[0,", "[0,"),
        ("+exp=hands data.angles=a:b:c", "start:stop:count"),
        ("+exp=hands device=gpu", "device=gpu"),
        ("+exp=hands dtype=int8", "float32"),
        ("+exp=hands threads=0", "threads"),
        ("+exp=hands initial=gone.npz", "gone.npz"),
        ("+exp=hands pde=continuity pde.interpolation=linear", "does not apply"),
        ("+exp=hands data.binning=2", "does not apply"),
        ("+exp=hands data.size=16 geometry=fan", "own geometry"),
        ("data.file=gone.npz", "gone.npz"),
        ("data.file=Schädel.npz", "quote"),
        ("'data.file=\"Schädel (1).npz\"'", "Schädel (1).npz does not exist"),
        ("data.file=cut.npz", "cut.npz"),
        ("data.template=cut.npz", "data.sinogram"),
        ("data.sinogram=cut.npz", "data.template"),
    ],
)
def test_a_mistake_gets_one_line(program, line, cause):
    Path("cut.npz").write_bytes(b"PK\x03\x04 and no more")
    assert cause in program(line).error


def test_the_traceback_is_there_on_request(program, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(FileNotFoundError):
        program("data.file=gone.npz")


def test_a_case_file_gives_what_the_library_gives(program):
    case = datasets.load_case("walnut", size=24)
    write_case("case.npz", replace(case, target=None))
    ended = program("data.file=case.npz hydra.run.dir=out device=cpu regularizer=third_order regularizer.weight=20")
    projector = lt.Projector(case.geometry, case.template.shape, case.pixel_size)
    expected = lt.reconstruct(case.template, case.sinogram, projector, regularizer="third_order", weight=20)
    np.testing.assert_allclose(np.load("out/reconstruction.npy"), expected.image, atol=1e-6)
    assert (ended.metrics["weight"], ended.metrics["status"]) == (20, expected.status)
    assert "psnr" not in ended.metrics


def test_defaults_are_the_librarys():
    arguments = model_arguments(load_config(), (40, 50))
    assert arguments["solver"] == lt.GaussNewton()
    assert arguments["discretization"] == lt.Discretization()
    assert arguments["regularizer"] == lt.Regularizer()
    assert arguments["weight"] == "auto"
    paper = model_arguments(load_config("discretization=paper", "discretization.levels=2"), (40, 50))["discretization"]
    assert (paper.velocity_cells, paper.steps, paper.levels) == (50, 5, 2)


@pytest.mark.parametrize("option", ["discretization=paper", "projector=astra device=cpu", "dtype=float64 affine=false"])
def test_other_choices_run(program, option):
    assert program(f"{SMALL} {option}").gain > 2


def test_the_command_line_wins_over_a_preset():
    assert load_config("+exp=disk").pde.name == "continuity"
    assert load_config("+exp=disk", "pde=transport").pde.name == "transport"


def test_configs_load_inside_another_hydra_program(tmp_path):
    (tmp_path / "config.yaml").write_text("theirs: 1")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert load_config("+exp=hands").data.case == "hands"
        assert compose("config").theirs == 1


def test_a_terminal_gets_a_bar(program, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal := Terminal())
        ended = program(SMALL)
    assert "\r" in terminal.getvalue()
    assert "level 1/" in terminal.getvalue()
    assert "level 1/" not in ended.out


def test_the_configuration_page_is_complete_and_runs(program, checkout, documented):
    page = (checkout / "docs/reference/options.md").read_text()
    set_by_groups = {"data.source", "regularizer.order", "discretization.paper"}
    for name, value in asdict(Config()).items():
        options = [f"{name}.{key}" for key in value if key != "name"] if isinstance(value, dict) else [name]
        for option in set(options) - set_by_groups:
            assert f"`{option}`" in page
    for choice in CONFIG_DIR.glob("*/*.yaml"):
        assert f"`{choice.stem}`" in page
    write_case("case.npz", datasets.load_case("hands", size=16))
    for _, line in documented("reference/options.md"):
        assert program(line.replace("+exp=hands", "+exp=hands data.size=16")).code == 0
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert names["result"].weight == 50


def test_a_limit_on_the_address_space_counts():
    if not hasattr(psutil, "RLIMIT_AS"):
        pytest.skip("this system has no such limit")
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**27, before[1]))
    try:
        free = available_memory("cpu")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
    assert free == pytest.approx(2**27, rel=0.1)


def test_a_failed_allocation_is_one_line(program, monkeypatch):
    monkeypatch.setattr(lt, "reconstruct", lambda *_, **__: torch.empty(2**58))
    assert "memory" in program("+exp=hands data.size=16").error
