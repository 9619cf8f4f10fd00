"""A column of dates or clock readings as seconds, by one format that fits every row."""

import datetime
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from biotfd.series.numbers import LONGEST_CELL, CellError
from biotfd.series.stamps import MONTHS, Clock, Stamp, stamp

#: The orders that the words of a date may have.
_ORDERS = {3: ("ymd", "dmy", "mdy"), 2: ("ym", "my")}
# As in POSIX's strptime, two-digit years run from 1969 to 2068.
_LAST_SHORT_YEAR = 68
# Days that are read as years spread over this many times their true span, at least.
_STRETCHED = 100
_DAY = 86400
_EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True)
class Instants:
    """Times since 1970, or since midnight. Whole seconds and their fractions are apart, so that none is rounded."""

    whole: np.ndarray
    fractions: np.ndarray
    dated: bool
    #: Whether any is written in a zone other than Greenwich's.
    zoned: bool = False
    #: The order of year, month and day in which they were written.
    order: str | None = None

    def since(self, zero: "Instants") -> np.ndarray:
        return (self.whole - zero.whole[0]) + (self.fractions - zero.fractions[0])


@dataclass(frozen=True)
class DateOptions:
    """What the user says of the dates. `TimeSeries.read` describes each."""

    start: Any = None
    dayfirst: bool | None = None
    format: str | None = None

    def seconds(self, times: Instants) -> np.ndarray:
        """The seconds since the start; by default since the first date, or since midnight."""
        if self.start is None:
            return times.since(times) if times.dated else times.whole + times.fractions
        zero, has_zone = self._start(times)
        if zero.dated != times.dated:
            raise ValueError(f"start must be {'a date' if times.dated else 'a clock reading'}, as the times are")
        if times.zoned and not has_zone:
            warnings.warn("the times have a zone and start has none, so it is taken as UTC", stacklevel=4)
        return times.since(zero)

    def parse(self, cells: Sequence[str]) -> Instants:
        if self.format is not None:
            return _by_format(cells, self.format)
        stamps = _stamps(cells)
        return _instants(stamps, cells, stamps[0].date and _order(stamps, cells, self.dayfirst))

    def _start(self, times: Instants) -> tuple[Instants, bool]:
        """The start, and whether it has a zone. Text is written like the times, or in any way that is clear."""
        start = self.start
        if isinstance(start, datetime.date | np.datetime64 | pd.Period):
            moment = start.to_timestamp() if isinstance(start, pd.Period) else pd.Timestamp(start)
            return from_pandas(pd.Index([moment])), moment.tzinfo is not None
        if not isinstance(start, str | datetime.time):
            raise TypeError(f"start must be a date or a clock reading, not {start!r}")
        text = str(start).strip()
        parts = stamp(re.sub(r"^(\d{4})$", r"\1-01", re.sub(r"^(\d{8})$", r"\1T00", text)))
        readings = [lambda: self.parse([text])] if self.format else []
        # A file with the year first says nothing of a start such as 01/03/24.
        if parts and times.order and times.order[0] != "y" and len(times.order) == len(parts.date or ()):
            readings.append(lambda: _instants([parts], [text], times.order))
        if parts:
            readings.append(
                lambda: _instants([parts], [text], parts.date and _order([parts], [text], self.dayfirst))
            )
        cause = "is no date or clock reading"
        for reading in readings:
            try:
                return reading(), bool(parts and parts.zone is not None)
            except CellError as error:
                cause = str(error)
        raise ValueError(f"start={start!r} {cause}")


def from_pandas(index: pd.Index) -> Instants:
    """The instants of a DatetimeIndex or a TimedeltaIndex, whatever its resolution."""
    zone = getattr(index, "tz", None)
    values = (index.tz_convert(None) if zone else index).to_numpy()
    if np.isnat(values).any():
        raise CellError(int(np.isnat(values).argmax()), "has no finite time")
    dated = values.dtype.kind == "M"
    whole = values.astype("M8[s]" if dated else "m8[s]")
    zoned = bool(zone and index[0].utcoffset())
    return Instants(whole.astype(np.int64), (values - whole) / np.timedelta64(1, "s"), dated, zoned)


def _stamps(cells: Sequence[str]) -> list[Stamp]:
    """The parts of each cell, once all are known to be of one kind. A date without a clock is at midnight."""
    stamps: list[Stamp] = []
    zone: int | str | None = None
    zone_is_known = False
    for index, cell in enumerate(cells):
        parts = stamp(cell)
        if parts is None or stamps and len(parts.date or ()) != len(stamps[0].date or ()):
            like = f", as in {cells[0]!r}" if stamps else "; if it is one, pass format="
            raise CellError(index, f"has {cell[:LONGEST_CELL]!r} where a date or a time should be{like}")
        if parts.clock and zone_is_known and parts.zone != zone and {type(zone), type(parts.zone)} != {int}:
            raise CellError(index, f"has {cell!r}, whose zone cannot be compared with that of the rows above")
        if parts.clock:
            zone = parts.zone
            zone_is_known = True
        stamps.append(parts)
    return stamps


def _day(words: tuple[str, ...], order: str) -> int | None:
    """The days since 1970, or None if the words are no date in this order."""
    parts = {"d": "1"} | dict(zip(order, words, strict=True))
    month = str(MONTHS.index(parts["m"]) + 1) if parts["m"] in MONTHS else parts["m"]
    if not (parts["y"] + parts["d"]).isdigit() or len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year > _LAST_SHORT_YEAR else 2000
    try:
        return (datetime.datetime(year, int(month), int(parts["d"])) - _EPOCH).days
    except ValueError:
        return None


def _order(stamps: Sequence[Stamp], cells: Sequence[str], dayfirst: bool | None) -> str:
    """The one order of year, month and day that fits all dates. Otherwise, that which fits the most of them."""
    dates = list(dict.fromkeys(each.date for each in stamps if each.date))
    first = dates[0]
    named = any(word in MONTHS for word in first)
    short_year = all(len(word) != 4 for word in first if word.isdigit())
    if short_year and len(first) == 2:
        raise CellError(0, f"has the ambiguous date {cells[0]!r}, which lacks a day or a year; pass format=")
    orders = list(_ORDERS[len(first)])
    if dayfirst is not None and len(first) == 3 and len(first[0]) != 4:
        orders = ["dmy", "mdy"] if named else ["dmy" if dayfirst else "mdy"]
    days = {order: [_day(date, order) for date in dates] for order in orders}
    fitting = {order: np.array(each) for order, each in days.items() if None not in each}
    if not fitting:
        return min(orders, key=lambda order: (days[order].count(None), order == "ymd"))
    # A short year comes last, unless the dates would then be years apart that otherwise are days.
    if "ymd" in fitting and len(fitting) > 1:
        rising = fitting.pop("ymd")
        span = min(np.ptp(each) for each in fitting.values())
        if (np.diff(rising) > 0).all() and span > _STRETCHED * np.ptp(rising):
            raise CellError(
                0, f"has the ambiguous date {cells[0]!r}; pass dayfirst=, or format= if the year comes first"
            )
    # Nobody writes the month first with dots.
    if (
        len(fitting) > 1
        and not re.search(r"\d\. ?\d\d?\.", cells[0])
        and not np.array_equal(fitting["dmy"], fitting["mdy"])
    ):
        index = next(
            index for index, each in enumerate(stamps) if each.date and len(set(map(int, each.date[:2]))) > 1
        )
        raise CellError(index, f"has the ambiguous date {cells[index]!r}; pass dayfirst=True or False")
    return next(iter(fitting))


def _instants(stamps: Sequence[Stamp], cells: Sequence[str], order: Any) -> Instants:
    days = {date: _day(date, order) if date else 0 for date in {each.date for each in stamps}}
    whole = []
    for index, (date, clock, zone) in enumerate(stamps):
        day = days[date]
        seconds = _seconds(clock, dated=bool(date)) if clock else 0
        if day is None or seconds is None:
            raise CellError(
                index, f"has {cells[index]!r}, which is no valid date or time; see dayfirst= and format="
            )
        whole.append(_DAY * day + seconds - (zone if isinstance(zone, int) else 0))
    fractions = [float(f"0.{each.clock.fraction or 0}") if each.clock else 0.0 for each in stamps]
    zoned = any(isinstance(each.zone, int) and each.zone for each in stamps)
    return Instants(np.array(whole, dtype=float), np.array(fractions), bool(order), zoned, order or None)


def _seconds(clock: Clock, dated: bool) -> int | None:
    """The whole seconds since midnight, or None if it is no valid reading. Without a date, hours have no end."""
    hours = clock.hours
    if clock.minutes > 59 or (clock.seconds or 0) > 60 or dated and hours > 24 or clock.half and hours > 12:
        return None
    if clock.seconds is None and clock.fraction:  # only seconds have fractions, as in 02:30.5
        return None if dated else 60 * hours + clock.minutes
    if clock.half:
        hours = hours % 12 + (12 if clock.half == "p" else 0)
    return 3600 * hours + 60 * clock.minutes + (clock.seconds or 0)


def _by_format(cells: Sequence[str], pattern: str) -> Instants:
    """By the codes of strptime. The first part of a plain clock reading may run on beyond its range."""
    dated = bool(re.search("%[YyGmbBdjxc]", pattern))
    running = re.match(r"%([HM])(?=:)", pattern) if not dated else None
    zero = _EPOCH if dated else datetime.datetime(1900, 1, 1)
    whole = []
    fractions = []
    zoned = False
    for index, cell in enumerate(cells):
        leading = re.match(r"\d{1,9}", cell) if running else None
        try:
            moment = datetime.datetime.strptime("0" + cell[leading.end() :] if leading else cell, pattern)
        except (ValueError, re.error):
            raise CellError(
                index, f"has {cell[:LONGEST_CELL]!r}, which does not fit the format {pattern!r}"
            ) from None
        elapsed = moment.replace(tzinfo=None, microsecond=0) - zero - (moment.utcoffset() or datetime.timedelta())
        run_on = int(leading[0]) * (3600 if running[1] == "H" else 60) if leading and running else 0
        whole.append(elapsed.total_seconds() + run_on)
        fractions.append(moment.microsecond / 1e6)
        zoned |= bool(moment.utcoffset())
    return Instants(np.array(whole), np.array(fractions), dated, zoned)
