"""Clock times and dates in a log, as seconds."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
from dateutil import parser

from lddmm_torch.io.text import bad_line, decode, numbered_lines, plain

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(?<![\d.])(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d))(?![\d.])"
    rf"|\b\d\d?[ -]{_MONTH}[ -]\d\d+(?![\d:])|\b{_MONTH} +\d\d?\b(?:,? \d{{4}})?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(\d+):(\d\d(?:\.\d+)?)(?::(\d\d(?:\.\d+)?))? ?([AP]M\b)?(?:([+-]\d\d):?(\d\d)?)?", re.IGNORECASE)
_DAY = 86_400


def _time_of_day(first: str, second: str, third: str, half: str, zone: str, zone_minutes: str) -> float:
    """In seconds of UTC. Two numbers are hours and minutes, unless the second has decimals."""
    hours, minutes, seconds = map(float, ("0", first, second) if "." in second else (first, second, third or "0"))
    hours = hours % 12 + 12 * (half.upper() == "PM") if half else hours
    ahead = float(zone or 0) * 60 + float(f"{zone[:1]}{zone_minutes or 0}")
    return 3600 * hours + 60 * (minutes - ahead) + seconds


def _day(date: str, is_day_first: bool) -> int:
    if short := re.fullmatch(r"(\d\d?)\D(\d\d?)\D(\d+)", date):  # dateutil would swap the two, date by date
        day, month = short.groups()[:2] if is_day_first or "." in date else short.groups()[1::-1]
        return datetime(2000 + int(short[3]) % 100, int(month), int(day)).toordinal()
    return parser.parse(date, default=datetime(2000, 1, 1)).toordinal()


def _days(path: Path, dates: list[str]) -> np.ndarray:
    readings = set()
    for is_day_first in True, False:
        with suppress(ValueError, OverflowError):
            days = np.array([_day(date, is_day_first) for date in dates])
            readings.add(tuple(days - days[0]))
    if len(readings) != 1:
        raise ValueError(f"{path}: the dates from {dates[0]} to {dates[-1]} are unclear; write them as 2021-03-09")
    return np.array(readings.pop())


def read_clock(path: Path) -> np.ndarray | None:
    """The seconds from the first line below any header to each; None unless those lines have a date or a clock time."""
    every = {n: line.split("#")[0] for n, line in numbered_lines(plain(decode(path))).items()}
    every = {number: line for number, line in every.items() if re.search(r"\w", line)}
    start = max((number for number, line in every.items() if not re.search(r"\d", line)), default=0)
    lines = {number: line for number, line in every.items() if number > start}
    if any("," not in line for number, line in every.items() if number == start) or ";" in "".join(lines.values()):
        lines = {number: re.sub(r"(:\d\d),(?=\d)", r"\1.", line) for number, line in lines.items()}
    found = {n: ([date[0] for date in _DATE.finditer(line)], _CLOCK.findall(line)) for n, line in lines.items()}
    counts = [tuple(map(len, stamps)) for stamps in found.values()]
    if not counts or not any(usual := max(set(counts), key=counts.count)):
        return None
    for number, count in zip(found, counts, strict=True):
        if count != usual or max(count) > 1:
            raise bad_line(path, number, "not one date or clock time, written as on the other lines")
    seconds = np.array([_time_of_day(*clocks[0]) if clocks else 0.0 for _, clocks in found.values()])
    if usual[0]:
        return seconds - seconds[0] + _DAY * _days(path, [dates[0] for dates, _ in found.values()])
    return seconds - seconds[0] + _DAY * np.cumsum(np.diff(seconds, prepend=0) < -_DAY / 2)  # past midnight
