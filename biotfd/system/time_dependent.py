"""Values that follow the time by themselves."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd

#: The Constants that were given as a time, by their id.
KNOWN_TIMES: WeakValueDictionary = WeakValueDictionary()


def checked_time(time: fd.Constant | None) -> fd.Constant:
    if time is None:
        return fd.Constant(0.0)
    real = isinstance(time, fd.Function) and time.ufl_element().family() == "Real"
    if not (real or isinstance(time, fd.Constant)) or time.ufl_shape != ():
        raise TypeError(f"time must be a scalar firedrake.Constant, not {time!r}")
    KNOWN_TIMES[id(time)] = time
    return time


class TimeDependentConstant(fd.Constant):
    """A Constant that works out its value from a time Constant whenever it is read."""

    def __init__(self, time: fd.Constant, like: Any) -> None:
        if time is None:
            raise TypeError("a TimeSeries needs the Constant that stands for time")
        self.time = checked_time(time)
        self._valid_at = math.nan
        #: Functions that it keeps up to date besides.
        self.drives: tuple[fd.Function, ...] = ()
        super().__init__(like)

    @property
    def dat(self) -> Any:
        self.refresh()
        return self._dat

    @dat.setter
    def dat(self, dat: Any) -> None:
        self._dat = dat

    def refresh(self) -> None:
        """Assemblers that are kept hold the data itself, and need this call."""
        if (t := float(self.time.dat.data_ro[0])) != self._valid_at:
            self._dat.data = self.value_at(t)
            self._valid_at = t

    def assign(self, value: Any) -> "TimeDependentConstant":
        """Always raises.

        :meta private:
        """
        raise TypeError("a TimeSeries follows its time and cannot be assigned; multiply it by a Constant")

    def __repr__(self) -> str:
        return f"TimeSeries(count={self.count()})"

    __str__ = __repr__

    def _ufl_signature_data_(self, renumbering: dict) -> tuple:
        return ("Constant", renumbering[self])  # so that it shares compiled forms with a Constant

    def _ad_create_checkpoint(self) -> "TimeDependentConstant":
        return self  # on a tape too, it follows its time

    def value_at(self, t: float) -> Any:
        raise NotImplementedError

    def check(self, t: float) -> None:
        """Raise if it has no value at t."""

    def jump_after(self, t: float) -> float:
        return math.inf

    def hides(self, start: float, end: float, share: float) -> bool:
        """Whether it leaves the range of its values at two times, by this share of its whole range."""
        return False


def series_among(inputs: Iterable[Any]) -> list[TimeDependentConstant]:
    return sorted(
        (item for item in inputs if isinstance(item, TimeDependentConstant)), key=TimeDependentConstant.count
    )


@contextmanager
def at_time(time: fd.Constant, t: float, series: Iterable[TimeDependentConstant]) -> Iterator[None]:
    """Sets the time for a while, and with it the series."""
    before = float(time)
    try:
        _set(time, t, series)
        yield
    finally:
        _set(time, before, series)


def _set(time: fd.Constant, t: float, series: Iterable[TimeDependentConstant]) -> None:
    time.assign(t)
    for each in series:
        each.refresh()


def set_by_time(inputs: Iterable[Any]) -> frozenset:
    """Those of the inputs that change with the time, and not by the user's hand."""
    return frozenset(item for series in series_among(inputs) for item in (series, *series.drives))
