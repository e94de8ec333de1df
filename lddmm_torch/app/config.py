"""Finding the config files and composing them, with or without a Hydra run."""

from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from lddmm_torch.app.schema import Config

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the configs inside the package, a checkout beside it. The working directory plays no part.
CONFIG_DIR = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def register() -> None:
    """Tell Hydra the schema that config.yaml refers to."""
    ConfigStore.instance().store(name="lddmm_torch_schema", node=Config)


def to_config(composed: DictConfig) -> Config:
    """The typed options. Hydra lets a "+" add any key, but one that nothing reads is a typing mistake."""
    config = cast(Config, OmegaConf.to_object(composed))
    groups = {f"{name}.": group for name, group in vars(config).items() if is_dataclass(group)}
    for prefix, group in {"": config, **groups}.items():
        if unknown := vars(group).keys() - {field.name for field in fields(group)}:
            raise ValueError(f"There is no option {prefix}{min(unknown)}; --help lists the options.")
    return config


def load_config(*overrides: str) -> Config:
    """The options that the same words give on the command line: `load_config("+exp=hands", "pde=continuity")`."""
    register()
    # Hydra allows one search path at a time, and the caller may be a Hydra program too.
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            return to_config(compose("config", list(overrides)))
    finally:
        GlobalHydra.instance().hydra = callers
