"""The rows of the paper's figures: their settings and their data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from lddmm_torch import datasets
from lddmm_torch.app.config import CONFIG_DIR, load_config
from lddmm_torch.app.schema import Config
from lddmm_torch.io import Case, read_case

# For each case file, the data set behind it and its simulated noise; None for a measured sinogram.
_CASES: dict[str, tuple[str, float | None]] = {
    "brain_noise00": ("brain", 0.0),
    "brain_noise05": ("brain", 0.05),
    "brain_noise10": ("brain", 0.1),
    "hands_noise05": ("hands", 0.05),
    "hnsp_noise05": ("hnsp", 0.05),
    "disk_noise05": ("disk", 0.05),
    "mice_noise05": ("mice3d", 0.05),
    "lotus": ("lotus", None),
    "walnut": ("walnut", None),
}


@dataclass(frozen=True)
class Row:
    """One line of configs/rows.yaml."""

    case: str
    pde: str
    distance: str
    regularizer: str
    published_ssim: float
    weight: float | str
    time_weight: float | None = None
    l2_weight: float | None = None
    interpolation: str | None = None
    subdivisions: int | None = None
    affine: bool | None = None
    solver: dict[str, Any] = field(default_factory=dict)
    discretization: dict[str, Any] = field(default_factory=dict)

    @property
    def overrides(self) -> list[str]:
        """The words that give `experiments.run` this row's settings."""
        options = {
            "pde": self.pde,
            "pde.interpolation": self.interpolation,
            "pde.subdivisions": self.subdivisions,
            "distance": self.distance,
            "corrections": "paper",
            "regularizer": self.regularizer,
            "regularizer.weight": self.weight,
            "regularizer.time_weight": self.time_weight,
            "regularizer.l2_weight": self.l2_weight,
            "affine": self.affine,
        }
        options |= {f"solver.{name}": value for name, value in self.solver.items()}
        options |= {f"discretization.{name}": value for name, value in self.discretization.items()}
        return [f"{name}={value}" for name, value in options.items() if value is not None]

    def config(self, extra: Sequence[str]) -> Config:
        return load_config(*self.overrides, *extra)


def read_rows(names: Sequence[str] | None = None) -> dict[str, Row]:
    """The named rows, or all."""
    lines: Any = OmegaConf.to_container(OmegaConf.load(CONFIG_DIR / "rows.yaml"))
    for name in names or ():
        if name not in lines:
            raise ValueError(f"There is no row {name}; choose from {', '.join(lines)}.")
    return {name: Row(**lines[name]) for name in names or lines}


def is_noisy_simulation(case: str) -> bool:
    return bool(_CASES[case][1])


def load_case(name: str, folder: Path | None, seed: int | None = None) -> Case:
    """A case from `folder`, or else from the paper's originals. A `seed` draws its noise afresh."""
    dataset, noise = _CASES[name]
    if folder is None:
        return datasets.load_case(dataset, source="paper", noise=noise, seed=seed or 0)
    path = folder / f"{name}.npz"
    case = read_case(path)
    if case.target is None:
        raise ValueError(f"{path} has no target to score against; add the true image as 'target'.")
    if seed is None or not noise:
        return case
    with np.load(path, allow_pickle=False) as arrays:
        if "sinogram_clean" not in arrays:
            raise ValueError(f"{path} has no 'sinogram_clean' to draw fresh noise on; add it, or leave out seeds.")
        return replace(case, sinogram=datasets.add_noise(arrays["sinogram_clean"], noise, seed))
