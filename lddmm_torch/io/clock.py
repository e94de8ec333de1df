"""Clock times and dates in a log, as seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from dateutil import parser

from lddmm_torch.io.text import bad_line, decode, numbered_lines, plain

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"\d+[-/.]\d\d?[-/.]\d+|\d\d?[ -]{_MONTH}[ -]\d\d+(?![\d:])|{_MONTH} +\d\d?\b(?:,? \d{{4}})?"
_CLOCK = r"\d+(?::\d\d){1,2}(?:\.\d+)?(?: ?[AP]M\b)?(?:Z|[+-]\d\d:?\d\d)?"
_STAMP = re.compile(rf"(?<![\w.])(?:{_DATE})(?![\d.])|{_CLOCK}", re.IGNORECASE)
_NO_DATE, _DAY = datetime(2000, 1, 1, tzinfo=UTC), 86_400


def read_clock(path: Path) -> np.ndarray | None:
    """The seconds from the first line below any header to each; None unless those lines have a date or a clock time."""
    lines = {n: line for n, line in numbered_lines(plain(decode(path))).items() if re.match(r"[^#\w]*\w", line)}
    header = max((number for number, line in lines.items() if not re.search(r"\d", line)), default=0)
    if "," not in lines.get(header, ",") or all(";" in line for number, line in lines.items() if number > header):
        lines = {number: re.sub(r"(:\d\d),(?=\d)", r"\1.", line) for number, line in lines.items()}
    found = {number: " ".join(_STAMP.findall(line)) for number, line in lines.items() if number > header}
    if sum(map(bool, found.values())) <= len(found) / 2:
        return None
    for number, stamp in found.items():
        if not stamp or len(re.findall(_CLOCK, stamp)) > 1:
            raise bad_line(path, number, "it needs one date or clock time")
    stamps = [re.sub(r"^(?=\d+:\d\d\.)", "0:", stamp) for stamp in found.values()]  # minutes and seconds
    day_or_month = re.search(r"\b\d\d?([-/.])\d\d?\1", stamps[0])
    readings = []
    for is_day_first in [False] if not day_or_month else [True] if day_or_month[1] == "." else [True, False]:
        with suppress(ValueError, OverflowError):
            moments = [parser.parse(stamp, default=_NO_DATE, dayfirst=is_day_first) for stamp in stamps]
            seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
            if all(moment.date() == _NO_DATE.date() for moment in moments):
                seconds += _DAY * np.cumsum(np.diff(seconds, prepend=0) < -_DAY / 2)  # past midnight
            readings.append(tuple(seconds))
    if len(rising := {seconds for seconds in readings if list(seconds) == sorted(seconds)} or set(readings)) != 1:
        raise ValueError(f"{path}: the dates or times from {stamps[0]} on are unclear; write 2021-03-09 14:56:30")
    return np.array(rising.pop())
