"""The times and the values of a series, from a CSV file as people save it."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from biotfd.errors import one_of
from biotfd.input_limits import check_limit
from biotfd.series.columns import (
    PARTS,
    column_index,
    is_labelled_as_date,
    time_columns,
    value_column,
    warn_of_unused_times,
)
from biotfd.series.dates import DateOptions
from biotfd.series.layout import Table, explained, find_table, folded
from biotfd.series.numbers import CellError, decimal_mark, is_number, numbers
from biotfd.series.rows import is_value, read_rows
from biotfd.series.stamps import stamp
from biotfd.series.table import first_fault

#: The value of ``format`` for times that are plain numbers.
_NUMBERS = "number"
#: Dates without separators, by their length.
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
#: How each part is written behind the coarser ones.
_JOINED = {"month": "{}-{:0>2}", "day": "{}-{:0>2}", "hour": "{} {}", "minute": "{}:{:0>2}", "second": "{}:{:0>2}"}
_JOINED["millisecond"] = "{}.{:0>3}"
_MONTH_FIRST = re.compile(r"\bmm?[-/.]dd?[-/.]yy")
_MINUTES = re.compile(r"(?<![:a-z])(mm?|min):(ss?|sec)\b")


def read_column(
    path: str | os.PathLike, column: Any, time: Any, dates: DateOptions, unit: float, decimal: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The times and one column of values. `TimeSeries.read` describes the arguments."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"the file {path} does not exist")
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    try:
        check_limit("table_bytes", Path(path).stat().st_size, "its size in bytes")
        rows, separator = read_rows(Path(path).read_bytes())
        table = find_table(rows, column, separator)
        try:
            return _Columns(table, separator, decimal).read(column, time, dates, unit)
        except CellError as error:
            raise explained(table, error) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Columns:
    """Parses the columns of a table."""

    def __init__(self, table: Table, separator: str | None, decimal: str | None) -> None:
        self._table = table
        self._separator = separator
        self._decimal = decimal

    def read(self, column: Any, time: Any, dates: DateOptions, unit: float) -> tuple[np.ndarray, np.ndarray]:
        table = self._table
        index = None if column is None else column_index(table, "column", column)
        if time is None:
            timed = time_columns(table, index)
        else:
            timed = [
                column_index(table, "time", each) for each in (time if isinstance(time, list | tuple) else [time])
            ]
        if not timed:
            raise ValueError("time must name at least one column")
        if index is None:
            index = value_column(table, timed)
        if index in timed:
            raise ValueError(f"{column!r} is the column of the times; if it is not, pass time=")
        times = self._times(timed, dates, unit)
        values = self._numbers(index)
        if (fault := first_fault(times, values)) is not None:
            hint = "; or is the time in other columns? See time=" if time is None and table.width > 2 else ""
            raise CellError(fault[0], fault[1] + (hint if "time" in fault[1] else ""))
        if time is None:
            warn_of_unused_times(table, timed, index)
        return times, values

    def _numbers(self, index: int) -> np.ndarray:
        table = self._table
        others = (table.column(at) for at in range(table.width) if at != index)
        cells = table.column(index)
        return numbers(cells, self._decimal or decimal_mark(cells, others, self._separator))

    def _times(self, columns: list[int], dates: DateOptions, unit: float) -> np.ndarray:
        cells = self._stamps(columns, plainly=dates.format is not None)
        pattern = dates.format or self._format(columns[0], cells)
        if pattern == _NUMBERS:
            if dates.start is not None or unit != 1:
                raise ValueError("it has numbers as times, and start and time_unit apply to dates")
            if len(columns) > 1:
                raise ValueError("times that are numbers must be in one column")
            if dates.format is None and {"date", "datum"} & set(map(folded, self._table.labels(columns[0]))):
                warnings.warn(f"dates such as {cells[0]!r} are taken as plain numbers; pass format=", stacklevel=5)
            return self._numbers(columns[0])
        month_first = any(_MONTH_FIRST.search(label.lower()) for label in self._table.labels(columns[0]))
        dates = DateOptions(
            dates.start, False if month_first and dates.dayfirst is None else dates.dayfirst, pattern
        )
        return dates.seconds(dates.parse(cells)) / unit

    def _stamps(self, columns: list[int], plainly: bool) -> list[str]:
        """The cells of each row as one stamp. A number is the next finer part of it, unless joined `plainly`."""
        stamps, *others = (self._table.column(at) for at in columns)
        finest = _finest_part(stamps[0])
        for cells in others:
            if plainly or not cells[0].isdigit() or finest == "millisecond":
                stamps = [f"{front} {cell}".strip() for front, cell in zip(stamps, cells, strict=True)]
                finest = _finest_part(stamps[0])
            else:
                finest = list(PARTS)[list(PARTS).index(finest) + 1]
                stamps = [_joined(finest, *pair) for pair in zip(stamps, cells, strict=True)]
                if "" in cells:
                    raise CellError(cells.index(""), f"lacks the {finest} of its time")
        return [each + ":00" for each in stamps] if finest == "hour" else stamps

    def _format(self, index: int, cells: list[str]) -> str | None:
        """That of times which the header explains or which look like numbers; None if they show their own."""
        first = next(filter(is_value, cells), "")
        if not is_number(first):
            in_minutes = any(_MINUTES.search(label.lower()) for label in self._table.labels(index))
            return "%M:%S" if in_minutes and re.fullmatch(r"\d+:\d\d", first) else None
        pattern = _COMPACT.get(len(first))
        if not pattern or not all(re.fullmatch(rf"(1[89]|20)\d{{{len(first) - 2}}}", cell) for cell in cells):
            return _NUMBERS
        try:
            DateOptions(format=pattern).parse(cells)
        except CellError:
            return pattern if is_labelled_as_date(self._table, index) and len(first) == 8 else _NUMBERS
        if not is_labelled_as_date(self._table, index):
            if len(first) == 6 and cells[-1][:4] == first[:4]:  # as months or as numbers, they are spaced alike
                return _NUMBERS
            raise CellError(
                0, f"has {first!r}, which may be a date; pass format={pattern!r} or format={_NUMBERS!r}"
            )
        return pattern


def _joined(part: str, coarser: str, cell: str) -> str:
    """A stamp with one more part. Its AM or PM stays at the end."""
    front, *half = re.split(r"(?i)(\s*[ap]\.?m\.?)$", coarser)
    return _JOINED[part].format(front, cell) + "".join(half)


def _finest_part(cell: str) -> str:
    """The part that a stamp ends with. A plain number is a year."""
    if not (parts := stamp(cell)):
        return "year"
    if parts.clock:
        return "minute" if parts.clock.seconds is None else "second"
    return "day" if len(parts.date or ()) == 3 else "month"
