import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import lddmm_torch as lt

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *(path for path in sorted(ROOT.glob("docs/**/*.md")) if "```python" in path.read_text())]
PAGES = [path.relative_to(ROOT).as_posix() for path in PAGES if path.stem not in ("options", "patient")]  # see app/
pytestmark = pytest.mark.slow


def last_line(*words):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    ended = subprocess.run(
        [sys.executable, *words], cwd=ROOT, env=environment, capture_output=True, text=True, timeout=400
    )
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout.splitlines()[-1])


def test_a_predicted_start_saves_steps_on_unseen_pairs():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    report = last_line(*launch, "examples/predict_start.py")
    assert report["predicted_steps"] < 0.7 * report["cold_steps"]
    assert report["predicted_misfit"] < 1.05 * report["cold_misfit"]


def test_a_template_learned_through_the_solve_lowers_the_error_on_unseen_pairs():
    report = last_line("examples/learn_template.py")
    assert report["error_after"] < 0.5 * report["error_before"]


@pytest.mark.parametrize("page", PAGES)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S):
        exec(block, names)
    assert "lt" in names
    assert all(each.status == "converged" for each in names.values() if isinstance(each, lt.Result | lt.Series))
