"""The `lddmm-torch` program, for scripts and notebooks: `run(load_config("+exp=hands"), "out")`."""

from lddmm_torch.app.config import load_config
from lddmm_torch.app.job import run
from lddmm_torch.app.schema import Config

__all__ = ["Config", "load_config", "run"]
