"""Turning a user's mistake into one line and a non-zero exit."""

import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import yaml
from hydra.errors import HydraException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

# Anything else is a fault in the program, and keeps its traceback.
USER_ERRORS = (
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
_READER_ARGUMENT = re.compile(r"(?<= )(key|transpose|values|flats|darks|weights|flip|normalize)=")
_GEOMETRY_FIELD = re.compile(r"(?:(?<=see )|(?<=; ))(detector_spacing|detector_offset|source_distance)\b")


def one_line(error: BaseException) -> str:
    """The error's message, with the cause that Hydra wraps."""
    if isinstance(error, OverrideParseException):
        cure = "write option=value, and quote a name with accents, commas or brackets twice: 'option=\"name\"'"
        return f"Cannot read {error.override}; {cure}."
    text = _NOISE.sub("", str(error))
    if isinstance(error, HydraException):
        if isinstance(error.__cause__, OmegaConfBaseException):
            text += "\n" + str(error.__cause__).splitlines()[0]
        text += "\n(--help lists the options)"
    return " ".join(text.split()) or type(error).__name__


def as_options(text: str, key: str = "key") -> str:
    """Name the readers' arguments in `text` as the command line does; `key` is the option for this file's key."""
    text = _GEOMETRY_FIELD.sub(r"geometry.\1", text)
    return _READER_ARGUMENT.sub(lambda found: f"data.{key if found[1] == 'key' else found[1]}=", text)


@contextmanager
def naming_options(key: str) -> Iterator[None]:
    """Apply `as_options` to what a reader raises."""
    try:
        yield
    except ValueError as error:
        raise ValueError(as_options(str(error), key)) from error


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
    except USER_ERRORS as error:
        print(f"error: {one_line(error)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(INTERRUPTED)
    finally:
        del os.environ["HYDRA_FULL_ERROR"]
