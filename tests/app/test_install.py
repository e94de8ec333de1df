import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile

import pytest


def call(*command, folder, environment=None):
    ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs_from_any_folder(checkout, tmp_path):
    source, site, project = tmp_path / "source", tmp_path / "site", tmp_path / "project"
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "*.so", "build", "dist", "outputs", "multirun")
    shutil.copytree(checkout, source, ignore=litter)
    # The wheel is built from the sdist, and as on a machine with no compiler.
    call(
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        folder=source,
        environment=os.environ | {"CC": "false", "CXX": "false"},
    )
    with tarfile.open(*source.glob("dist/*.tar.gz")) as sdist:
        assert {path.name for path in source.rglob("csrc/*")} <= {name.split("/")[-1] for name in sdist.getnames()}
    (wheel,) = source.glob("dist/*.whl")
    assert "-py3-none-" in wheel.name
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"lddmm_torch"}
    assert not any(name.endswith(".so") for name in names)
    expected = {path.relative_to(source).as_posix() for path in source.glob("lddmm_torch/**/*.py")}
    expected |= {f"lddmm_torch/{path.relative_to(source).as_posix()}" for path in source.glob("configs/**/*.yaml")}
    expected |= {path.relative_to(source).as_posix() for path in source.glob("lddmm_torch/app/report/*.*")}
    assert (expected | {"lddmm_torch/py.typed"}) - names == set()

    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel, folder=tmp_path)
    for name in ("configs/__init__.py", "configs/config.yaml", "configs/exp/hands.yaml", "experiments/__init__.py"):
        (project / name).parent.mkdir(parents=True, exist_ok=True)
        (project / name).write_text("another: project's [")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), str(project)]), "LDDMM_KERNELS": ""}
    words = "+exp=hands", "data.size=24", "device=cpu", "hydra.run.dir=out"
    assert "stand-in" in call(site / "bin/lddmm-torch", *words, folder=project, environment=environment)
    assert (project / "out/summary.png").exists()
    assert (project / "out/report.html").exists()
    assert "plain: not built" in (project / "out/metrics.json").read_text(encoding="utf-8")
    assert str(site / "lddmm_torch/configs") in (project / "out/.hydra/hydra.yaml").read_text()


def test_nothing_imports_a_module_that_windows_lacks(checkout):
    """But within a function, which may ask for the system first."""
    only_unix = {"resource", "fcntl", "pwd", "grp", "termios", "tty", "pty", "posix", "syslog", "readline", "curses"}
    for path in checkout.glob("lddmm_torch/**/*.py"):
        imported = re.findall(r"^(?:import|from) (\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
        assert not only_unix.intersection(imported), path
