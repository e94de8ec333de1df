"""Keeping each finished level, so that the same command resumes a killed run."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import lddmm_torch as lt
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.schema import BaselinesConfig, Config, DataConfig
from lddmm_torch.app.series.options import SeriesConfig
from lddmm_torch.app.strain.options import StrainConfig
from lddmm_torch.io import Case

Kind = TypeVar("Kind", lt.Checkpoint, lt.SeriesCheckpoint)

# Where run folders go by default. Each has a new name, so the killed run's is a neighbor.
_DEFAULT_FOLDERS = ("outputs/*", "multirun/*/*")


def _fingerprint(config: Config, case: Case, more: Sequence[Any]) -> str:
    """A hash of all that decides the result: the arrays as read, and not the names of their files."""
    settings = replace(
        config,
        data=DataConfig(),
        baselines=BaselinesConfig(),
        patient=PatientConfig(),
        series=SeriesConfig(),
        strain=StrainConfig(),
        uncertainty=False,
        fields=None,
        resume=True,
        device="auto",
        threads=None,
        subject=None,
    )
    digest = hashlib.sha256(f"{settings}{case.geometry}{case.pixel_size}{case.isocenter}".encode())
    for value in (case.template, case.sinogram, case.weights, *more):
        array = np.ascontiguousarray(() if value is None else value)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.data)
    if config.initial is not None:
        digest.update(Path(config.initial).read_bytes())
    return digest.hexdigest()[:16]


class Checkpoints:
    """The checkpoint file of one problem with one set of settings. `more` are arrays that also define it."""

    def __init__(self, config: Config, case: Case, folder: Path, more: Sequence[Any] = ()) -> None:
        self._path = folder / f"checkpoint-{_fingerprint(config, case, more)}.npz"
        self.found: Path | None = None
        if config.resume:
            others = (path for pattern in _DEFAULT_FOLDERS for path in Path().glob(f"{pattern}/{self._path.name}"))
            self.found = self._path if self._path.exists() else max(others, default=None)

    def load(self, kind: type[Kind]) -> Kind | None:
        if self.found is None:
            return None
        try:
            checkpoint = kind.load(self.found)
        except FileNotFoundError:  # a twin of this run has just finished
            self.found = None
            return None
        except ValueError as error:
            raise ValueError(f"Cannot resume from {self.found}; delete it or set resume=false. {error}") from error
        print(f"resuming from {self.found}", flush=True)
        return checkpoint

    def save(self, checkpoint: lt.Checkpoint | lt.SeriesCheckpoint) -> None:
        checkpoint.save(self._path)

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
        if self.found is not None:
            self.found.unlink(missing_ok=True)
