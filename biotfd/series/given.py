"""The times and the values of a series, as users hold them in Python."""

import re
from typing import Any

import numpy as np
import pandas as pd

from biotfd.errors import positive_number
from biotfd.series.dates import DateOptions, from_pandas
from biotfd.series.numbers import CellError


def given_values(values: Any) -> np.ndarray:
    """As floats, with NaN for those that are masked or missing."""
    if isinstance(values, pd.Series | np.ndarray) and values.dtype.kind in "mM":
        raise TypeError("the values of a TimeSeries must be numbers, not dates. Those belong in the index")
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if isinstance(values, np.ma.MaskedArray):
            return np.atleast_1d(np.ma.filled(values.astype(float), np.nan))
        return np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError("the values of a TimeSeries must be numbers of one shape, or Functions") from None


def given_times(times: Any, start: Any = None, time_unit: float = 1.0) -> Any:
    """Dates and durations in units of t. Numbers stay as they are."""
    unit = positive_number("time_unit", time_unit)
    kind = pd.api.types.infer_dtype(times) if np.ndim(times) == 1 else ""
    dates = DateOptions(start)
    try:
        if kind in ("string", "time"):
            return dates.seconds(dates.parse([str(each).strip() for each in times])) / unit
        if kind.startswith(("date", "timedelta", "period")):
            return dates.seconds(from_pandas(_index(times, kind))) / unit
    except CellError as error:
        where = f"row {error.index + 1} of the TimeSeries (index {error.index})"
        advice = " to pandas.to_datetime, and give its result" if re.search("dayfirst=|format=", str(error)) else ""
        raise ValueError(f"{where} {error}{advice}") from None
    if start is not None or unit != 1:
        raise ValueError("the times are numbers, and start and time_unit apply to dates")
    is_marked = np.ma.isMaskedArray(times) or isinstance(times, pd.Series | pd.Index)
    return given_values(pd.Series(times)) if is_marked and kind in ("integer", "floating") else times


def _index(times: Any, kind: str) -> pd.Index:
    if kind == "period":
        return pd.PeriodIndex(times).to_timestamp()
    if kind.startswith("timedelta"):
        return pd.TimedeltaIndex(times)
    if (
        len(zoned := {getattr(each, "tzinfo", None) is not None for each in times} if kind == "datetime" else set())
        > 1
    ):
        raise ValueError("some of the times have a zone, and some have none")
    return pd.DatetimeIndex(pd.to_datetime(times, utc=True) if zoned == {True} else times)
