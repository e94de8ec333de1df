"""Turning a user's mistake into one line and a non-zero exit, and a lesser fault into a warning."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import yaml
from hydra.errors import HydraException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

# Anything else is a fault in the program, and keeps its traceback.
_USER_ERRORS = (
    ValueError,
    OSError,
    ImportError,
    MemoryError,
    torch.OutOfMemoryError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
)
INTERRUPTED = 130  # the shell's code for SIGINT

# Hydra and OmegaConf end their messages with internals, and advise a "+" that would only hide a typing mistake.
_NOISE = re.compile(r"Config search path:.*|To append to your config use[^\n]*|(reference|object)_type=[^\n]*", re.S)
_NO_MEMORY = re.compile("DefaultCPUAllocator|bad_alloc")
_READER_ARGUMENT = re.compile(r"(?<= )(key|transpose|values|flats|darks|weights|flip|normalize)=")
_GEOMETRY_FIELD = re.compile(r"(?:(?<=see )|(?<=; ))(detector_spacing|detector_offset|source_distance)\b")


def is_users(error: BaseException) -> bool:
    """PyTorch has no class of its own for a failed allocation on the CPU."""
    return isinstance(error, _USER_ERRORS) or bool(_NO_MEMORY.search(str(error)))


def one_line(error: BaseException) -> str:
    """The error's message, with the cause that Hydra wraps."""
    if isinstance(error, OverrideParseException):
        cure = "write option=value, and quote a name with accents, commas or brackets twice: 'option=\"name\"'"
        return f"Cannot read {error.override}; {cure}."
    if _NO_MEMORY.search(str(error)):
        return "The memory ran out; bin the template and the detector, or give the job more."
    text = _NOISE.sub("", str(error))
    if isinstance(error, HydraException):
        if isinstance(error.__cause__, OmegaConfBaseException):
            text += "\n" + str(error.__cause__).splitlines()[0]
        text += "\n(--help lists the options)"
    return " ".join(text.split()) or type(error).__name__


def as_options(text: str, key: str = "key") -> str:
    """Name the readers' arguments in `text` as the command line does; `key` is the option for this file's key."""
    text = _GEOMETRY_FIELD.sub(r"geometry.\1", text).replace("set beam=", "set patient.beam=")
    return _READER_ARGUMENT.sub(lambda found: f"data.{key if found[1] == 'key' else found[1]}=", text)


@contextmanager
def naming_options(key: str) -> Iterator[None]:
    """Apply `as_options` to a reader's errors and warnings."""
    texts: list[str] = []
    try:
        with collect_warnings(texts):
            yield
    except ValueError as error:
        raise ValueError(as_options(str(error), key)) from error
    finally:
        for text in texts:
            warnings.warn(as_options(text, key), stacklevel=1)


@contextmanager
def collect_warnings(texts: list[str]) -> Iterator[None]:
    """Add the warnings that are meant for users to `texts`, each once, in place of showing them."""
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, UserWarning):
            show(message, category, *place)
        elif str(message) not in texts:
            texts.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield


@contextmanager
def dispensable(picture: str) -> Iterator[None]:
    """A picture that fails costs a warning, and never the result."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"{picture} could not be drawn ({type(error).__name__}: {one_line(error)}).", stacklevel=1)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """End the program on a user's mistake. With HYDRA_FULL_ERROR=1 the traceback is shown instead."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # Windows redirects output in a legacy code page
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        yield
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, and not print
    try:
        yield
    except Exception as error:
        if not is_users(error):
            raise
        print(f"error: {one_line(error)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(INTERRUPTED)
    finally:
        del os.environ["HYDRA_FULL_ERROR"]
