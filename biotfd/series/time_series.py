"""The series that users put into their expressions."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from pyadjoint import AdjFloat

from biotfd.adjoint.guards import guard
from biotfd.errors import positive_number
from biotfd.series.csv_file import read_column
from biotfd.series.dates import DateOptions
from biotfd.series.given import given_times, given_values
from biotfd.series.table import Interpolant
from biotfd.system.time_dependent import TimeDependentConstant

_COPIED = (
    "the values of a TimeSeries are copied, and cannot be controls. "
    "Write a sum of controls, each times a TimeSeries of ones and zeros"
)


class TimeSeries(TimeDependentConstant):
    """Values at given times, to be used like a Constant in any expression. The stepper lands on their jumps.

    Args:
        t: The Constant that stands for time.
        times: Rising times, as numbers or dates. Any other time is an error, unless there is a `period`. Or a
            pandas Series, whose index holds the times.
        values: A number, a vector or a Function for each time. They are copied.
        kind: ``"linear"``, ``"cubic"``, or ``"step"``, under which a value holds from its time to the next.
        period: Repeats the table. Its last row then leads on to the first.
        start: The date that is t = 0. By default the first.
        time_unit: The seconds in a unit of t, for dates.

    Attributes:
        times: The times, for ``BDFStepper(jumps=series.times)``.
    """

    def __new__(cls, t: Any = None, times: Any = None, values: Any = None, *args: Any, **options: Any) -> Any:
        if isinstance(values, Sequence) and any(isinstance(value, fd.Function) for value in values):
            driver = _FieldSeries(t, times, values, *args, **options)
            guard([driver], values, _COPIED)
            return driver * driver.drives[0]
        return object.__new__(cls)

    def __init__(
        self,
        t: fd.Constant,
        times: Any,
        values: Any = None,
        kind: str = "linear",
        period: float | None = None,
        *,
        start: Any = None,
        time_unit: float = 1.0,
    ) -> None:
        if values is None:
            if not isinstance(times, pd.Series | pd.DataFrame):
                raise TypeError("a TimeSeries needs times and values, or a pandas Series")
            if _numbers_rows(times.index):
                raise ValueError(
                    "the index of the Series holds row numbers. Make it the time, as with set_index, or name it"
                )
            values = times
            times = values.index
        numbers = given_values(values)
        self._table = Interpolant(given_times(times, start, time_unit), numbers, kind, period)
        self.times = self._table.times
        super().__init__(t, numbers[0])
        taped = [value for value in values if isinstance(value, AdjFloat)] if isinstance(values, Sequence) else []
        if taped:
            guard([self], taped, _COPIED)

    @classmethod
    def read(
        cls,
        t: fd.Constant,
        path: str | os.PathLike,
        column: str | int | None = None,
        *,
        time: str | int | Sequence[str | int] | None = None,
        format: str | None = None,
        kind: str = "linear",
        period: float | None = None,
        start: Any = None,
        time_unit: float = 1.0,
        dayfirst: bool | None = None,
        decimal: str | None = None,
    ) -> "TimeSeries":
        """Read a series from a CSV file whose times are numbers, dates or clock readings.

        Args:
            t: The Constant that stands for time.
            path: The file. Each rank reads it.
            column: The name of the values' column, or its index. It may be left out if there is only one.
            time: The name or index of the times' column, or those of the date and the clock. Needed only where the
                file does not tell.
            format: How the times are written, in the codes of ``strptime``, with a blank between columns; or
                ``"number"``. Needed only where the file does not tell.
            kind: ``"linear"``, ``"cubic"`` or ``"step"``, as for `TimeSeries`.
            period: The time after which the table repeats, in the unit of t.
            start: The date or clock reading that is t = 0. By default the first date, or midnight.
            time_unit: The seconds in a unit of t, for dates.
            dayfirst: Whether 01/02/2024 is in February. Needed only where the file does not tell.
            decimal: The decimal mark, ``"."`` or ``","``. Needed only where the file does not tell.
        """
        unit = positive_number("time_unit", time_unit)
        if not isinstance(format, str | None):
            raise TypeError(f"format must be a string such as '%d.%m.%Y %H:%M', not {format!r}")
        dates = DateOptions(start, dayfirst, format)
        return cls(t, *read_column(path, column, time, dates, unit, decimal), kind, period)

    @classmethod
    def of(cls, t: fd.Constant, function: Callable[[float], Any]) -> "TimeSeries":
        """Make a series from a Python function of the time.

        Args:
            t: The Constant that stands for time.
            function: Takes the time as a float, and returns a number or a vector.
        """
        return _FunctionSeries(t, function)

    def value_at(self, t: float) -> Any:
        """:meta private:"""
        return self._table(t)

    def check(self, t: float) -> None:
        """:meta private:"""
        self._table.check(t)

    def jump_after(self, t: float) -> float:
        """:meta private:"""
        return self._table.jump_after(t)

    def hides(self, start: float, end: float, share: float) -> bool:
        """:meta private:"""
        return self._table.hides(start, end, share)


class _FunctionSeries(TimeSeries):
    """A series whose values come from a Python function. It has no end, and no known jumps."""

    check = TimeDependentConstant.check
    jump_after = TimeDependentConstant.jump_after
    hides = TimeDependentConstant.hides

    def __init__(self, t: fd.Constant, function: Callable[[float], Any]) -> None:
        if not callable(function) or isinstance(function, fd.Function | fd.Constant):
            raise TypeError(f"TimeSeries.of needs a Python function of the time, not {function!r}")
        self._function = function
        TimeDependentConstant.__init__(self, t, self.value_at(float(t)))

    def value_at(self, t: float) -> np.ndarray:
        value = np.asarray(result := self._function(t))
        if value.dtype.kind not in "biuf":
            raise TypeError(f"the function of a TimeSeries must return numbers, not {result!r} at t = {t:g}")
        return value.astype(float)


class _FieldSeries(TimeSeries):
    """The carrier of a series of Functions: a Constant of value 1 that updates its Function when it is read.

    Users get the product of the two, so every expression that holds the Function also holds what updates it.
    """

    def __new__(cls, *args: Any, **options: Any) -> "_FieldSeries":
        return object.__new__(cls)

    def __init__(
        self,
        t: fd.Constant,
        times: Any,
        values: Sequence[Any],
        kind: str = "linear",
        period: float | None = None,
        **dates: Any,
    ) -> None:
        times = given_times(times, **dates)
        space, *others = (value.function_space() if isinstance(value, fd.Function) else None for value in values)
        if space is None or len(space) > 1 or any(other != space for other in others):
            raise ValueError("the Functions of a TimeSeries must all be on one function space, and not a mixed one")
        comm = space.comm
        rows = np.array([value.dat.data_ro.ravel() for value in values])
        # Every rank must find the same gaps and jumps, so all get a checksum of each row, with irregular weights.
        marks = np.sin(np.arange(rows.shape[1]) + 1.0 + comm.rank) + 2
        summary = np.array([comm.allreduce(float(row @ marks)) for row in rows])
        self._table = Interpolant(times, summary, kind, period)
        self._fields = Interpolant(times, np.column_stack([rows, summary]), kind, period)
        TimeDependentConstant.__init__(self, t, 1.0)
        self.drives = (fd.Function(space),)

    def value_at(self, t: float) -> float:
        self.drives[0].dat.data_wo.reshape(-1)[:] = self._fields(t)[:-1]
        self.drives[0].clear_block_variable()  # or the tape would keep its first value
        return 1.0


def _numbers_rows(index: pd.Index) -> bool:
    """Also if some rows have been dropped."""
    if index.name is not None or not pd.api.types.is_integer_dtype(index.dtype):
        return False
    return isinstance(index, pd.RangeIndex) or bool((index < 2 * len(index)).all())
