"""Which columns of a table hold the time, and which the values."""

import re
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from biotfd.series.layout import Table, without_unit
from biotfd.series.numbers import is_number
from biotfd.series.rows import SAMPLE
from biotfd.series.stamps import ZONES, stamp

_TIME = re.compile(
    r"(elapsed|total)?[ _]?(time|date|day|week|year|hour|minute|second|sec)s?"
    r"([ _/]?(time|stamp|s|sec|min|h|d|days))?"
    r"|t|t_[a-z]{1,4}|elapsed|zeit|(mess_)?datum|temps|tiempo|fecha|yyyy\w*"
)
_CLOCK = re.compile(r"time|clock|hour|hh|utc|zeit|heure|hora")
_DATE = re.compile(r"date|day|month|stamp|yyyy|datum|fecha")
_ROW_NUMBER = re.compile(
    r"|#|unnamed: ?0|i|n|no\.?|nr\.?|id|index|row|rec(ord)?|obs|scan|sample|line|num(ber)?|\w+ ?#"
)
_PART = re.compile(r"year|month|day|doy|hour|hh|minute|second|time")
_OFFSET = re.compile(r"(time[ _]?)?zone|tz|utc[ _]?offset")
_HALF_DAY = re.compile(r"[AaPp]\.?[Mm]\.?")
_ZONE = re.compile("|".join([*ZONES, r"(UTC|GMT)?[-+]\d\d:\d\d"]))
_DURATION = re.compile(r"run|duration|dauer|elapsed")
#: The names of the columns into which a stamp may be cut, from the coarsest.
PARTS = {
    "year": "year yr yy yyyy jahr",
    "month": "month mon mo mm monat",
    "day": "day dy dd tag",
    "hour": "hour hr hh stunde",
    "minute": "minute min mn mm",
    "second": "second sec ss",
    "millisecond": "ms msec millisecond milliseconds",
}


def column_index(table: Table, keyword: str, column: Any) -> int:
    """The column that the user asks for under this keyword."""
    found = []
    if isinstance(column, str):
        found = table.named(column)
    elif isinstance(column, bool) or not isinstance(column, Integral):
        raise TypeError(f"{keyword} must be the name or the index of a column, not {column!r}")
    elif 0 <= int(column) < max(table.width, len(table.names)):
        found = [int(column)]
    if len(found) > 1:
        raise ValueError(f"several columns are named {column!r}; give the index of one of {found}")
    if not found:
        raise ValueError(f"no column {column!r}; {_choices(table, range(max(table.width, len(table.names))))}")
    return found[0]


def _choices(table: Table, indices: Sequence[int]) -> str:
    if table.names:
        return "there are " + ", ".join(repr(table.names[at]) for at in indices[:50])
    return f"there is no header whose names line up with the columns; give one of the indices {list(indices[:50])}"


def _sample(table: Table, index: int) -> list[str]:
    return [row.cells[index] for row in table.rows[:SAMPLE] if index < len(row.cells) and row.cells[index]]


def _holds(table: Table, index: int) -> str:
    """What most cells of a column are: "number", "date", "clock", "date and clock" or "text"."""

    def kind(cell: str) -> str:
        if is_number(cell) or not (parts := stamp(cell)):
            return "number" if is_number(cell) else "text"
        return " and ".join(name for name in ("date", "clock") if getattr(parts, name))

    kinds = list(map(kind, _sample(table, index)))
    known = [each for each in kinds if each != "text"]
    return max(dict.fromkeys(known), key=known.count) if 2 * len(known) >= len(kinds) > 0 else "text"


def _is_labelled(table: Table, index: int, pattern: re.Pattern, *, whole: bool = True) -> bool:
    """A capital T is a temperature."""
    names = [without_unit(label) for label in table.labels(index) if not re.match(r"T\b", label)]
    return any((pattern.fullmatch if whole else pattern.search)(name) for name in names)


def _is_named_as_clock(table: Table, index: int) -> bool:
    return _is_labelled(table, index, _CLOCK, whole=False) and not _is_labelled(
        table, index, _DURATION, whole=False
    )


def is_labelled_as_date(table: Table, index: int) -> bool:
    return any(_DATE.search(label.lower()) for label in table.labels(index))


def part_of(table: Table, index: int, after: str | None) -> str | None:
    """The part of a stamp that a column holds, if its name is that of the next finer one after another."""
    names = list(PARTS)
    finer = names[names.index(after) + 1 :][:1] if after else names[:1]
    labels = {without_unit(label) for label in table.labels(index)}
    return (
        finer[0] if finer and labels & set(PARTS[finer[0]].split()) and _holds(table, index) == "number" else None
    )


def time_columns(table: Table, values: int | None) -> list[int]:
    """The columns that make up the time, in the order of a stamp. `values` is the user's column, if any."""
    others = [at for at in range(table.width) if at != values or at == 0]
    for at in others:
        if len(parts := _with_finer(table, [at], "year", values)) > 1 and part_of(table, at, None):
            return parts
    first = (
        others[0] if _holds(table, others[0]) not in ("number", "text") else _among_numbers(table, others, values)
    )
    kinds = {at: _holds(table, at) for at in others}
    columns = [first]
    if kinds[first] == "clock":
        columns = [at for at in others if kinds[at] == "date"][:1] + columns
    elif kinds[first] == "date":
        dates = table.column(first)
        # A column of durations beside distinct dates is no clock.
        sure = not table.names or len(set(dates)) < len(dates)
        clocks = [at for at in others if kinds[at] == "clock"]
        columns += [at for at in clocks if sure or _is_named_as_clock(table, at)][:1]
    if kinds[columns[-1]] in ("date", "clock"):
        columns = _with_finer(table, columns, "day" if kinds[columns[-1]] == "date" else "second", values)
    if "clock" in kinds[columns[-1]]:
        for ending in (_HALF_DAY, _ZONE):
            columns += [at for at in others if (cells := _sample(table, at)) and all(map(ending.fullmatch, cells))][
                :1
            ]
    return columns


def warn_of_unused_times(table: Table, times: list[int], values: int) -> None:
    """Of a column whose name says that it may be a part of the time."""
    has_clock = any("clock" in _holds(table, at) for at in times)
    is_coarse = not has_clock and (
        is_labelled_as_date(table, times[0])
        or _holds(table, times[0]) == "date"
        or _is_labelled(table, times[0], _PART)
    )
    for at in sorted(set(range(table.width)) - {*times, values}):
        is_part = is_coarse and _is_labelled(table, at, _PART) or has_clock and _is_labelled(table, at, _OFFSET)
        is_twin = at < values and any(table.labels(at)) and table.labels(at) == table.labels(times[0])
        if is_twin or is_part and len(set(table.column(at))) > 1:
            message = (
                f"the column {table.labels(at)[-1]!r} is not taken as a part of the time; see time= and format="
            )
            warnings.warn(message, stacklevel=5)
            return


def _with_finer(table: Table, columns: list[int], part: str, values: int | None) -> list[int]:
    """The columns, and those behind the last that go on with ever finer parts."""
    at = columns[-1] + 1
    finer = at != values and at < table.width - (values is None) and part_of(table, at, part)
    if not finer or not _is_needed_or_fits(table, columns, at, finer):
        return columns
    return _with_finer(table, [*columns, at], finer, values)


def _is_needed_or_fits(table: Table, coarser: list[int], index: int, part: str) -> bool:
    """Where the coarser parts tell the rows apart, "mm" may be rain, and "min" a minimum."""
    if len(set(zip(*map(table.column, coarser), strict=True))) < len(table.rows):
        return True
    largest = {"month": 12, "day": 31, "hour": 24, "millisecond": 999}.get(part, 60)
    fits = all(
        re.fullmatch(r"0*\d{1,3}([.,]\d+)?" if part == "second" else r"0*\d{1,3}", cell)
        and int(re.split("[.,]", cell)[0]) <= largest
        for cell in _sample(table, index)
    )
    return fits and not (part == "minute" and table.named("max"))


def _among_numbers(table: Table, columns: list[int], values: int | None) -> int:
    """The time is the first column, unless that counts the rows or names a station, and another is the time."""
    first, *others = columns
    cells = _sample(table, first)
    numeric = _holds(table, first) == "number"
    if numeric and _is_labelled(table, first, _TIME) and len(set(cells)) > 1:
        return first
    dated = [at for at in others if _holds(table, at) not in ("number", "text")]
    named = [at for at in others if _holds(table, at) == "number" and _is_labelled(table, at, _TIME)]
    start = int(cells[0]) if numeric and re.fullmatch("[0-9]{1,18}", cells[0]) else 0
    counts = cells == [str(start + row) for row in range(len(cells))]
    numbers_rows = counts and _is_labelled(table, first, _ROW_NUMBER)
    cannot_be_time = not numeric or len(set(cells)) < len(cells) or first == values or table.width == 2 and dated
    if (dated or named) and (numbers_rows or cannot_be_time):
        return (dated + named)[0]
    choices = _choices(table, columns)
    if named or dated and _is_labelled(table, first, _ROW_NUMBER):
        raise ValueError(f"pass time=, since the time may be in the first column or in another; {choices}")
    if numbers_rows and table.width > 2:
        raise ValueError(f"pass time=, since its first column may hold row numbers; {choices}")
    if dated:
        warnings.warn(
            f"the first column is taken as the time, though another has dates. Pass time=; {choices}", stacklevel=6
        )
    return first


def value_column(table: Table, times: Sequence[int]) -> int:
    """The only column beside the time that holds numbers. Row numbers before the time do not count."""
    others = [at for at in range(table.width) if at not in times]
    numeric = [at for at in others if _holds(table, at) == "number"]
    numeric = [at for at in numeric if at > 0 or not _is_labelled(table, at, _ROW_NUMBER)]
    if len(others) != 1 and len(numeric) != 1:
        raise ValueError(f"column= is needed; {_choices(table, others)}")
    return (others if len(others) == 1 else numeric)[0]
