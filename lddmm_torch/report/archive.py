"""Results on disk: a NumPy `.npz` of plain arrays, with a JSON `header` that puts them together. Nothing is pickled."""

import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from lddmm_torch.atomic import atomic_path
from lddmm_torch.deformation import Deformation, Grid, Parts, PiecewiseDeformation
from lddmm_torch.optim import Status

FORMAT, VERSION = "lddmm_torch", 3  # earlier versions lack fields that have defaults

T = TypeVar("T")


def write(path: str | os.PathLike[str], record: Any) -> None:
    """Store the public fields of a dataclass."""
    arrays: dict[str, Any] = {}

    def encode(value: Any, name: str) -> Any:
        if isinstance(value, torch.Tensor):
            arrays[name] = value.detach().cpu().numpy()
            return {"array": name}
        if isinstance(value, Status):
            return {"status": value.value}
        if isinstance(value, tuple):
            return [encode(item, f"{name}.{index}") for index, item in enumerate(value)]
        if is_dataclass(value):
            names = [field.name for field in fields(value) if not field.name.startswith("_")]
            content = {key: encode(getattr(value, key), f"{name}.{key}".lstrip(".")) for key in names}
            return {"type": type(value).__name__, "fields": content}
        return value

    header = json.dumps({"format": FORMAT, "version": VERSION, "content": encode(record, "")})
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.array(header), **arrays)


def read(path: str | os.PathLike[str], kind: type[T], parts: Sequence[type]) -> T:
    """Rebuild a `kind` on the CPU. `parts` are the other dataclasses that it may hold."""
    types = {known.__name__: known for known in (kind, Deformation, PiecewiseDeformation, Parts, Grid, *parts)}

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return torch.from_numpy(arrays[value["array"]])
        if "status" in value:
            return Status(value["status"])
        return types[value["type"]](**{key: decode(item) for key, item in value["fields"].items()})

    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            version, found = header["version"], header["content"]["type"]
            if header["format"] == FORMAT and version <= VERSION and found == kind.__name__:
                return decode(header["content"])
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is cut off, or is not a file that {kind.__name__}.save wrote ({error}).") from error
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, and this release reads {VERSION}: upgrade lddmm_torch.")
    raise ValueError(f"{path} holds a {found}, not a {kind.__name__}: open it with {found}.load.")
