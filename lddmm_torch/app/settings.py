"""From the program's options to the library's objects."""

import math
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

import lddmm_torch as lt
from lddmm_torch.app.schema import Config

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def given(options: Any, but: Collection[str] = ("name",)) -> dict[str, Any]:
    """The fields of a config group that were set."""
    return {name: value for name, value in asdict(options).items() if value is not None and name not in but}


def only(options: dict[str, Any], allowed: Collection[str], group: str, choice: str) -> dict[str, Any]:
    """Refuse an option that `choice` would ignore."""
    for name in options:
        if name not in allowed:
            raise ValueError(f"{group}.{name} does not apply to {choice}; leave it out.")
    return options


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # torch raises each for some missing back end
        raise ValueError(f"device={name} cannot be used here; choose auto, cpu, or a GPU that is present.") from error
    return device


def choose_dtype(name: str) -> torch.dtype:
    if name not in _DTYPES:
        raise ValueError(f"dtype must be float32 or float64, not {name}.")
    return _DTYPES[name]


def _weight(value: Any) -> float | str:
    if value == "auto":
        return value
    try:
        weight = float(value)
    except (TypeError, ValueError):
        weight = math.nan
    if not 0 < weight < math.inf:
        raise ValueError(f"regularizer.weight must be auto or a positive number, not {value}.")
    return weight


def _pde(config: Config) -> lt.Transport | lt.Continuity:
    name, options = config.pde.name, given(config.pde)
    if name == "transport":
        return lt.Transport(**only(options, ["interpolation"], "pde", "pde=transport"))
    if name == "continuity":
        return lt.Continuity(**only(options, ["subdivisions"], "pde", "pde=continuity"))
    raise ValueError(f"pde must be transport or continuity, not {name}.")


def _corrections(config: Config) -> lt.Corrections | None:
    name, switches = config.corrections.name, given(config.corrections)
    if name not in ("auto", "standard", "paper"):
        raise ValueError(f"corrections must be auto, standard or paper, not {name}.")
    if name == "auto" and not switches:
        return None
    is_standard = name == "standard" or (name == "auto" and config.regularizer.weight == "auto")
    return replace(lt.Corrections() if is_standard else lt.Corrections.only(), **switches)


def model_arguments(config: Config, image_shape: tuple[int, ...]) -> dict[str, Any]:
    """The keyword arguments of `lt.reconstruct` that hold no data."""
    discretization = lt.Discretization.paper(image_shape) if config.discretization.paper else lt.Discretization()
    return {
        "pde": _pde(config),
        "distance": config.distance.name,
        "regularizer": lt.Regularizer(**given(config.regularizer, but=["weight"])),
        "weight": _weight(config.regularizer.weight),
        "solver": lt.GaussNewton(**given(config.solver)),
        "discretization": replace(discretization, **given(config.discretization, but=["paper"])),
        "corrections": _corrections(config),
        "affine": config.affine,
        "source": config.source,
    }


def check_settings(config: Config) -> None:
    """Raise for a bad setting now, and not after a large scan has been read."""
    choose_device(config.device)
    choose_dtype(config.dtype)
    model_arguments(config, image_shape=(128, 128))
    if config.threads is not None and config.threads < 1:
        raise ValueError(f"threads must be at least 1, not {config.threads}.")
    if config.initial is not None and not Path(config.initial).is_file():
        raise FileNotFoundError(f"initial={config.initial} is not a file; give the result.npz of an earlier run.")
