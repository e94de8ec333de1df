import json
import logging
import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra._internal.hydra import Hydra

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.app import cli

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Ended:
    code: int
    out: str
    err: str
    folder: Path

    @property
    def metrics(self):
        assert self.code in (0, 130), self.err
        return json.loads((self.folder / "metrics.json").read_text())

    @property
    def gain(self):
        return self.metrics["psnr"] - self.metrics["template_psnr"]

    @property
    def error(self):
        """The message of a refused run, which must be one line."""
        assert self.code == 1
        (line,) = self.err.splitlines()
        assert line.startswith("error: ")
        return line


@pytest.fixture
def program(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    # Hydra composes every config twice, the first time only to look for a hydra.mode, which no test sets.
    monkeypatch.setattr(Hydra, "get_mode", lambda *_, **__: None)
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level

    def call(line, main=cli.main):
        monkeypatch.setattr(sys, "argv", ["lddmm-torch", *shlex.split(line)])
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        finally:
            root.handlers[:] = handlers
            root.setLevel(level)
        out, err = capsys.readouterr()
        folder = re.search(r"^Folder: (.*)$", out, re.M)
        return Ended(code, out, err, Path(folder[1]) if folder else tmp_path)

    return call


@pytest.fixture
def checkout(monkeypatch):
    """The project's folder, which child processes then import from."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    return ROOT


@pytest.fixture
def documented(checkout):
    """The commands in the `console` or `sh` blocks of a docs page, as (program, arguments)."""

    def commands(page, kind="console"):
        blocks = re.findall(rf"```{kind}\n(.*?)```", (checkout / "docs" / page).read_text(), re.S)
        return [line.split(" ", 1) for line in "".join(blocks).replace("\\\n", "").splitlines()]

    return commands


@pytest.fixture
def simulate(tmp_path):
    """Saves `template.npy`, `target.npy` and the target's `sinogram.npy`; returns the three arrays."""

    def save(geometry, shape=(32, 32), pixel_size=1.0):
        template, target = datasets.random_pair(shape, seed=1)
        sinogram = lt.Projector(geometry, shape, pixel_size)(torch.from_numpy(target)).numpy()
        for name, array in {"template": template, "target": target, "sinogram": sinogram}.items():
            np.save(tmp_path / name, array)
        return template, target, sinogram

    return save
