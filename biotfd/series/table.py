"""Interpolation in a table of values at rising times."""

import math
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from biotfd.errors import one_of, positive_number

# A last row repeats the first, one period later, if time and value agree to this relative round-off of a file.
_SAME = 1e-9
# Sums of steps may pass the table's ends by this share of its span, plus this many round-offs of the time.
_OVERRUN = 1e-12
_ROUND_OFFS = 4


class Interpolant:
    """A piecewise constant, linear or cubic function of time through the rows of a table, perhaps periodic.

    `values` has a row for each time. No lookup costs more than a bisection.
    """

    def __init__(self, times: Any, values: np.ndarray, kind: str, period: float | None) -> None:
        self.kind = one_of("kind", kind, ("linear", "cubic", "step"))
        self.period = None if period is None else positive_number("period", period)
        self.times = _checked_times(times, values)
        self._times = self.times
        if self.period is not None:
            self._times, values = self._closed(values, self.period)
        self._values = values
        self._range = np.ptp(values, axis=0).max()
        if kind == "cubic":
            self._spline = CubicSpline(self._times, values, bc_type="periodic" if period else "not-a-knot")
        flat = values.reshape(len(values), -1)
        jumps = np.flatnonzero((flat[1:] != flat[:-1]).any(axis=1)) + 1 if kind == "step" else np.arange(0)
        self._jumps = self._times[jumps[jumps < len(flat) - 1]]
        # The last value before the end of a period, against the first.
        if self.period and (flat[-2 if kind == "step" else -1] != flat[0]).any():
            self._jumps = np.append(self._times[0], self._jumps)

    def _closed(self, values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of a periodic table, with a last row one period after the first."""
        times = self.times
        end = self.times[0] + period
        if times[-1] < end - _SAME * period:
            return np.append(times, end), np.concatenate([values, values[:1]])
        if times[-1] > end + _SAME * period:
            raise ValueError(
                f"the times of the series span {times[-1] - times[0]:g}, more than its period {period:g}"
            )
        if abs(values[-1] - values[0]).max() <= _SAME * abs(values).max():
            values = np.concatenate([values[:-1], values[:1]])
        elif self.kind == "cubic":
            raise ValueError("a cubic series with a period must end with the value that it starts with")
        return np.append(times[:-1], end), values

    def check(self, t: float) -> None:
        """Raise if t lies outside a table that has no period."""
        first, last = self._times[[0, -1]]
        slack = _OVERRUN * (last - first) + _ROUND_OFFS * math.ulp(t)
        if self.period is None and not first - slack <= t <= last + slack:
            raise ValueError(
                f"t = {t:.10g} lies outside the TimeSeries, which runs from {first:.10g} to {last:.10g}. "
                "Add rows, or give it a period"
            )

    def _last_before(self, knots: np.ndarray, t: float) -> tuple[int, float]:
        """The index of the last knot at or before t, and the whole periods to add to it."""
        if self.period is None:
            return int(np.searchsorted(knots, t, side="right")) - 1, 0.0
        cycle = math.floor((t - knots[0]) / self.period)
        if t >= knots[0] + (cycle + 1) * self.period:
            cycle += 1
        elif t < knots[0] + cycle * self.period:
            cycle -= 1
        shift = cycle * self.period
        # Judged by the very sums that `jump_after` returns, since a jump must not move by round-off.
        index = max(int(np.searchsorted(knots, t - shift, side="right")) - 1, 0)
        if index + 1 < len(knots) and t >= knots[index + 1] + shift:
            index += 1
        if t < knots[index] + shift:
            index -= 1
        return index, shift

    def __call__(self, t: float) -> np.ndarray:
        """The value at t. At a jump it is the new value."""
        self.check(t)
        times = self._times
        values = self._values
        index, shift = self._last_before(times[:-1], t)
        index = max(index, 0)
        if self.kind == "step":
            at_end = self.period is None and t >= times[-1]
            return values[index + 1 if at_end else index]
        if self.kind == "cubic":
            return self._spline(t - shift)
        share = (t - shift - times[index]) / (times[index + 1] - times[index])
        return values[index] + min(max(share, 0), 1) * (values[index + 1] - values[index])

    def jump_after(self, t: float) -> float:
        """The time of the first jump after t, or infinity.

        The end of a table counts as a jump, so that no step overshoots it.
        """
        jumps = self._jumps
        end = float(self._times[-1])
        index, shift = self._last_before(jumps, t) if len(jumps) else (-1, 0.0)
        if index + 1 < len(jumps):
            return float(jumps[index + 1] + shift)
        if self.period is None:
            return end if t < end else math.inf
        return float(jumps[0] + (round(shift / self.period) + 1) * self.period) if len(jumps) else math.inf

    def hides(self, start: float, end: float, share: float) -> bool:
        """Whether a step from `start` to `end` would miss a pulse.

        A pulse is a row that leaves the range of the values at the two ends, by `share` of the table's whole range.
        """
        if self.kind == "step":
            return False
        first, early = self._last_before(self._times[:-1], start)
        last, late = self._last_before(self._times[:-1], end)
        values = self._values
        ends = np.array([self(start), self(end)])
        if early == late:
            between = values[first + 1 : last + 1]
        elif self.period and end - start < self.period:
            between = np.concatenate([values[first + 1 :], values[: last + 1]])
        else:
            between = values
        excess = np.maximum(between - ends.max(axis=0), ends.min(axis=0) - between)
        return bool(excess.max(initial=0) > share * self._range)


def _checked_times(given: Any, values: np.ndarray) -> np.ndarray:
    """The times as floats, once they and the values are known to make a valid table."""
    times = np.asarray(given)
    if times.dtype.kind not in "iuf" or times.ndim != 1:
        raise TypeError("the times of a TimeSeries must be a sequence of numbers or of dates")
    if len(times) != len(values) or len(times) < 2:
        raise ValueError(
            f"a TimeSeries needs as many values as times, at least 2, not {len(values)} and {len(times)}"
        )
    times = times.astype(float)
    if (fault := first_fault(times, values)) is not None:
        raise ValueError(f"row {fault[0] + 1} of the TimeSeries (index {fault[0]}) {fault[1]}")
    return times


def first_fault(times: np.ndarray, values: np.ndarray) -> tuple[int, str] | None:
    """The index of the first invalid row and what is wrong with it, or None."""
    steps = np.diff(times, prepend=-np.inf)
    faults = {
        "has no finite time": ~np.isfinite(times),
        "has a gap: its value is missing or not finite": ~np.isfinite(values.reshape(len(values), -1)).all(axis=1),
        "repeats the time of the row before; for a sudden change, use kind='step'": steps == 0,
        "has an earlier time than the row before; the times must be sorted": steps < 0,
    }
    found = [(int(rows.argmax()), fault) for fault, rows in faults.items() if rows.any()]
    return min(found, key=lambda each: each[0], default=None)
