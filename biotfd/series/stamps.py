"""A time stamp, cut into its date, its clock reading and its zone. Which word of a date is the day is left open."""

import re
from functools import lru_cache
from typing import NamedTuple

from biotfd.series.numbers import LONGEST_CELL

MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
#: Hours east of Greenwich, for the names that come with a summer time. Other names must not change in a table.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
ZONES |= {
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}

_READING = r"(?P<hours>\d+):(?P<minutes>\d\d)(:(?P<seconds>\d\d))?([.,](?P<fraction>\d+))?"
_COMPACT = r"(?P<hours>\d\d)(?P<minutes>\d\d)?(?P<seconds>\d\d)?([.,](?P<fraction>\d+))?"
_HOUR = r"(?P<hours>\d\d?)(?P<minutes>)(?P<seconds>)(?P<fraction>)"
_HALF_DAY = r"(\s*(?P<half>[AaPp])\.?\s?[Mm]\b\.?)?"
_ZONE = r"\s*(?P<name>Z|[A-Z]{3,4}\b)?\s*((?P<sign>[-+])(?P<east>\d\d?):?(?P<more>\d\d)?)?"
_CLOCKS = [
    re.compile(rf"((?<=\d)T|(?<![\d:])){_READING}{_HALF_DAY}{_ZONE}", re.ASCII),
    re.compile(rf"(?<=\d)T{_COMPACT}{_HALF_DAY}{_ZONE}$", re.ASCII),
    re.compile(rf"((?<=\d{{4}}-\d\d-\d\d) (?=\d\d$)| (?=\d\d? [AP]M$)){_HOUR}{_HALF_DAY}{_ZONE}$", re.ASCII),
]
_DAYS = re.compile(r"(\d{1,9}) days?,? ")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
_NUMERIC_DATE = re.compile(r"\d{1,4}([-/.] ?)\d\d?\1\d{1,4}\.?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}", re.ASCII)
_WORDS = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)|[-/., ]+|(.)", re.ASCII)


class Clock(NamedTuple):
    """A reading. With two parts, they may also be minutes and seconds."""

    hours: int
    minutes: int
    seconds: int | None
    fraction: str | None
    #: "a" or "p" on a clock of twelve hours.
    half: str | None


class Stamp(NamedTuple):
    """Each part is None if the stamp lacks it."""

    #: The numbers of the date as they are written, and a month by its full name.
    date: tuple[str, ...] | None
    clock: Clock | None
    #: The seconds east of Greenwich, or the name of a zone that is not known.
    zone: int | str | None


def stamp(cell: str) -> Stamp | None:
    """The parts of a cell that has the form of a date, of a clock reading, or of both."""
    if len(cell) > LONGEST_CELL:
        return None
    cell = " ".join(cell.replace("\u2212", "-").split())
    if not (match := next(filter(None, (each.search(cell) for each in _CLOCKS)), None)):
        return (date := _date(cell, compact=False)) and Stamp(date, None, None)  # type: ignore[return-value]
    seconds = int(match["seconds"]) if match["seconds"] else None
    half = match["half"] and match["half"].lower()
    days = _DAYS.fullmatch(cell[: match.start()])
    clock = Clock(int(match["hours"]), int(match["minutes"] or 0), seconds, match["fraction"], half)
    if days:  # a duration, as Python and pandas write it
        return Stamp(None, clock._replace(hours=clock.hours + 24 * int(days[1])), None)
    if not (rest := f"{cell[: match.start()]} {cell[match.end() :]}".strip(" ,")):
        return Stamp(None, clock, _zone(match))
    return (date := _date(rest, compact=True)) and Stamp(date, clock, _zone(match))  # type: ignore[return-value]


def _zone(match: re.Match) -> int | str | None:
    """As people write it, UTC+1 lies east of Greenwich."""
    if match["sign"]:
        return int(match["sign"] + "1") * (3600 * int(match["east"]) + 60 * int(match["more"] or 0))
    return 3600 * ZONES[match["name"]] if match["name"] in ZONES else match["name"]


@lru_cache(maxsize=1024)
def _date(text: str, compact: bool) -> tuple[str, ...] | None:
    """Beside a clock reading, even eight digits are a date."""
    text = _WEEKDAY.sub("", text).lower()
    if compact and re.fullmatch(r"\d{8}", text):
        return text[:4], text[4:6], text[6:]
    words: list[str] = []
    for number, name, other in _WORDS.findall(text):
        months = [month for month in MONTHS if len(name) > 2 and month.startswith(name)]
        if other or len(number) > 4 or name and not months:
            return None
        words += [number] if number else months
    named = sum(word in MONTHS for word in words)
    return tuple(words) if 2 <= len(words) <= 3 and (named == 1 or _NUMERIC_DATE.fullmatch(text)) else None
