"""Keeping each finished level, so that the same command resumes a killed run."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

import lddmm_torch as lt
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.schema import BaselinesConfig, Config, DataConfig
from lddmm_torch.io import Case

# Where run folders go by default. Each has a new name, so the killed run's is a neighbor.
_DEFAULT_FOLDERS = ("outputs/*", "multirun/*/*")


def _fingerprint(config: Config, case: Case) -> str:
    """A hash of all that decides the result: the arrays as read, and not the names of their files."""
    settings = replace(
        config,
        data=DataConfig(),
        baselines=BaselinesConfig(),
        patient=PatientConfig(),
        uncertainty=False,
        fields=None,
        resume=True,
        device="auto",
        threads=None,
        subject=None,
    )
    digest = hashlib.sha256(f"{settings}{case.geometry}{case.pixel_size}".encode())
    for value in (case.template, case.sinogram, case.weights):
        array = np.ascontiguousarray(() if value is None else value)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.data)
    if config.initial is not None:
        digest.update(Path(config.initial).read_bytes())
    return digest.hexdigest()[:16]


class Checkpoints:
    """The checkpoint file of one problem with one set of settings."""

    def __init__(self, config: Config, case: Case, folder: Path) -> None:
        self._path = folder / f"checkpoint-{_fingerprint(config, case)}.npz"
        self.found: Path | None = None
        if config.resume:
            others = (path for pattern in _DEFAULT_FOLDERS for path in Path().glob(f"{pattern}/{self._path.name}"))
            self.found = self._path if self._path.exists() else max(others, default=None)

    def load(self) -> lt.Checkpoint | None:
        if self.found is None:
            return None
        try:
            return lt.Checkpoint.load(self.found)
        except FileNotFoundError:  # a twin of this run has just finished
            self.found = None
            return None
        except ValueError as error:
            raise ValueError(f"Cannot resume from {self.found}; delete it or set resume=false. {error}") from error

    def save(self, checkpoint: lt.Checkpoint) -> None:
        checkpoint.save(self._path)

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
        if self.found is not None:
            self.found.unlink(missing_ok=True)
