import signal
from pathlib import Path

import numpy as np
import pytest

from lddmm_torch.app.progress import ProgressDisplay

LINE = "+exp=hands data.size=32 discretization.levels=2"


class Killed(BaseException):
    """Passes every handler, as SIGKILL does."""


@pytest.fixture
def disturbed(program, monkeypatch):
    """Runs a command line, and calls `disturb` after the first step of the second level."""

    def call(line, disturb):
        def update(_, progress):
            if progress.step.level == 1:
                disturb()

        with monkeypatch.context() as patch:
            patch.setattr(ProgressDisplay, "update", update)
            return program(line)

    return call


def kill():
    raise Killed


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C. A test run in the background starts with that signal ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, inherited)


def test_ctrl_c_keeps_the_last_iterate(disturbed, ctrl_c):
    ended = disturbed(LINE, ctrl_c)
    assert ended.code == 130
    assert ended.metrics["status"] == "interrupted"
    assert ended.gain > 3
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_keeps_a_series_and_its_checkpoint(disturbed, ctrl_c):
    ended = disturbed("+exp=series data.size=64 series.frames=2 refine=true", ctrl_c)
    assert (ended.code, ended.metrics["status"]) == (130, "interrupted")
    assert ended.gain > 3
    assert list(ended.folder.glob("checkpoint*"))


def test_a_second_ctrl_c_stops_at_once(disturbed, ctrl_c):
    assert disturbed(f"{LINE} hydra.run.dir=out", lambda: (ctrl_c(), ctrl_c())).code == 130
    assert not Path("out/metrics.json").exists()


def test_a_killed_run_resumes_after_its_last_level(program, disturbed):
    whole = np.load(program(LINE).folder / "reconstruction.npy")
    with pytest.raises(Killed):
        disturbed(LINE, kill)
    resumed = program(LINE)
    assert resumed.metrics["resumed"]
    assert "level 1/2" not in resumed.out
    np.testing.assert_allclose(np.load(resumed.folder / "reconstruction.npy"), whole, atol=0.02 * whole.max())
    assert not list(Path().rglob("checkpoint*"))


def test_only_the_same_problem_resumes(program, disturbed):
    line = f"{LINE} regularizer.weight=100 hydra.run.dir=out"
    with pytest.raises(Killed):
        disturbed(line, kill)
    for change in ("data.seed=1", "regularizer.weight=200", "resume=false"):
        ended = program(f"{line} {change}")
        assert not ended.metrics["resumed"]
        assert "level 1/2" in ended.out
