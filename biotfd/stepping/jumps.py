"""The times at which the data jump: those declared, and those of the problem's series."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from biotfd.system.system import System


class Jumps:
    """Tells where the next jump is, and at what time the data of a step are read."""

    def __init__(self, declared: Sequence[float], system: System) -> None:
        self._declared = declared
        self._system = system

    def after(self, t: float) -> float:
        index = bisect_right(self._declared, t)
        return min(
            [math.inf, *self._declared[index : index + 1], *(each.jump_after(t) for each in self._system.series)]
        )

    def _first_near(self, t: float) -> float:
        """Jumps that differ by round-off are one."""
        return self.after(t - 8 * math.ulp(t))

    def __contains__(self, t: float) -> bool:
        return self._first_near(t) <= t + 8 * math.ulp(t)

    def data_time(self, t: float) -> float:
        """When the data of a step to t are read: at t, or just before a jump there."""
        return t - 64 * math.ulp(t) if t in self else t

    def hidden_between(self, start: float, end: float, share: float) -> bool:
        """Whether a step would pass over a pulse of this share of a series' range."""
        return any(series.hides(start, end, share) for series in self._system.series)


class Standstill(Jumps):
    """The data of one moment, for all time."""

    def __init__(self, t: float) -> None:
        self._t = t

    def after(self, t: float) -> float:
        return math.inf

    def data_time(self, t: float) -> float:
        return self._t

    def hidden_between(self, start: float, end: float, share: float) -> bool:
        return False
